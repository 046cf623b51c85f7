"""Pyro's NUTS on the model, in the coordinates that a fitted guide makes nearly standard.

The guide only speeds up mixing. The chain's target is the model's own posterior.
"""

from typing import NamedTuple

import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor
from tqdm import tqdm

from torchband.bayes._guide import Guide
from torchband.bayes._model import Problem
from torchband.bayes._noise import InverseGamma

CHAINS, WARMUP = 4, 40  # warm-up has only the step size to learn


class Draws(NamedTuple):
    theta: Tensor
    noise_std: Tensor
    r_hat: Tensor
    ess: Tensor
    divergences: Tensor


def sample(problem: Problem, guide: Guide, length: int, bar: tqdm) -> Draws:
    """`CHAINS` chains of `length` draws for one unbatched problem."""
    dim, unknown_noise = len(guide.mean), isinstance(problem.noise, InverseGamma)

    def sites(point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        return guide.sites(point[..., :dim], point[..., dim] if unknown_noise else None)

    def potential(parameters: dict[str, Tensor]) -> Tensor:
        values, log_jacobian = sites(parameters["point"])
        trace = poutine.trace(poutine.condition(problem.model, values)).get_trace()
        return -trace.log_prob_sum() - log_jacobian

    chains, divergences = [], 0
    for _ in range(CHAINS):
        # Starts wider than the posterior give R-hat something to detect.
        start = {"point": guide.mean.new_empty(dim + unknown_noise).normal_(std=2)}
        kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False, target_accept_prob=0.7)
        mcmc = MCMC(
            kernel,
            length,
            WARMUP,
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
    return Draws(
        theta.flatten(0, 1),
        variance.sqrt().flatten(),
        split_gelman_rubin(monitored),
        effective_sample_size(monitored),
        torch.tensor(divergences, device=theta.device),
    )
