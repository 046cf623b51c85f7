"""Pyro's NUTS on the model, in the coordinates that a fitted guide makes nearly standard.

NUTS is the No-U-Turn Sampler of Hoffman and Gelman (2014). The guide only speeds up its mixing:
the chains' target is the model's own posterior.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from tqdm import tqdm

from torchband._base.progress import progress_bar
from torchband._estimation.conjugate import InverseGamma
from torchband._linalg.batched import full_precision
from torchband.bayes._distributions import CHAINS, Draws
from torchband.bayes._guide import Guide
from torchband.bayes._model import JointModel
from torchband.bayes._posterior import Posterior, factor_from_root

_WARMUP = 40  # short, since only the step size is adapted
_LARGEST_R_HAT = 1.05
_SMALLEST_ESS = 100
REMEDY = (
    f"R-hat must be at most {_LARGEST_R_HAT}, the effective sample size at least "
    f"{_SMALLEST_ESS}, and no step divergent; raise draws"
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampledPosterior(Posterior):
    """A posterior whose samples, intervals and ellipsoids come from the chains' draws."""

    _draws: Draws

    def _chains(self) -> Draws:
        return self._draws

    def _sample(self, n: int) -> Tensor:
        draws = self._draws.theta.movedim(-2, 0)
        # No draw is repeated unless more are asked for than NUTS kept.
        return draws[torch.randperm(max(n, len(draws)), device=draws.device)[:n] % len(draws)]

    def _interval(self, tail: float, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        draws = self._draws.theta if x is None else self._draws.theta @ x.mT
        return draws.quantile(tail, dim=-2), draws.quantile(1 - tail, dim=-2)

    def _radius(self, level: float) -> Tensor:
        with full_precision(self.mean.device):
            offsets = (self._draws.theta - self.mean.unsqueeze(-2)) @ self._factor.mT
        return offsets.norm(dim=-1).quantile(level, dim=-1)


class _Chains(NamedTuple):
    theta: Tensor
    noise_std: Tensor
    r_hat: Tensor
    ess: Tensor
    divergences: Tensor


def posterior(joint: JointModel, guide: Guide, length: int, progress: bool | None) -> Posterior:
    """From `CHAINS` chains of `length` draws, for each problem in turn."""
    batch = joint.x.shape[:-2]
    results = []
    with progress_bar("NUTS", batch.numel() * CHAINS * (_WARMUP + length), progress) as bar:
        for at in itertools.product(*map(range, batch)):
            own_guide = Guide(*(part[at] for part in guide))
            results.append(_sample(joint.entry(at), own_guide, length, bar))
    fields = zip(*results, strict=True)
    chains = _Chains(*(torch.stack(parts).reshape(batch + parts[0].shape) for parts in fields))

    mean = chains.theta.mean(-2)
    deviations = (chains.theta - mean.unsqueeze(-2)) / (CHAINS * length - 1) ** 0.5
    mixed = ((chains.r_hat <= _LARGEST_R_HAT) & (chains.ess >= _SMALLEST_ESS)).all(-1)
    return SampledPosterior(
        mean=mean,
        noise_std=chains.noise_std.pow(-2).mean(-1).rsqrt(),
        method="nuts",
        diagnostics={
            "r_hat": chains.r_hat,
            "ess": chains.ess,
            "divergences": chains.divergences,
            "converged": mixed & (chains.divergences == 0),
        },
        _factor=factor_from_root(deviations.mT),
        _draws=Draws(chains.theta, chains.noise_std),
    )


def _sample(joint: JointModel, guide: Guide, length: int, bar: tqdm) -> _Chains:
    dim = len(guide.mean)
    unknown_noise = isinstance(joint.noise, InverseGamma)

    def sites(point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        return guide.sites(point[..., :dim], point[..., dim] if unknown_noise else None)

    def potential(parameters: dict[str, Tensor]) -> Tensor:
        values, log_jacobian = sites(parameters["point"])
        trace = poutine.trace(poutine.condition(joint.model, values)).get_trace()
        return -trace.log_prob_sum() - log_jacobian

    chains = []
    divergences = 0
    for _ in range(CHAINS):
        # Starts wider than the posterior give R-hat something to detect.
        start = {"point": guide.mean.new_empty(dim + unknown_noise).normal_(std=2)}
        kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False, target_accept_prob=0.7)
        mcmc = MCMC(
            kernel,
            length,
            _WARMUP,
            initial_params=start,
            hook_fn=lambda *_: bar.update(),
            disable_progbar=True,
        )
        mcmc.run()
        chains.append(mcmc.get_samples()["point"])
        divergences += len(mcmc.diagnostics()["divergences"]["chain 0"])
    values, _ = sites(torch.stack(chains))
    theta = values["theta"]
    variance = values.get("noise_variance", guide.log_variance.exp().expand(CHAINS, length))
    monitored = torch.cat([theta, variance.log().unsqueeze(-1)], -1) if unknown_noise else theta
    return _Chains(
        theta=theta.flatten(0, 1),
        noise_std=variance.sqrt().flatten(),
        r_hat=split_gelman_rubin(monitored),
        ess=effective_sample_size(monitored),
        divergences=torch.tensor(divergences, device=theta.device),
    )
