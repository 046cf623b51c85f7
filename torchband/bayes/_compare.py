"""Ridge beside the posterior."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchband import _checks
from torchband._estimation.confidence import UnboundedSetError
from torchband._estimation.ellipsoid import Ellipsoid, width
from torchband._estimation.ridge import Ridge
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import diagonal, inverse
from torchband._text import table
from torchband.bayes._exact import from_ridge
from torchband.bayes._fit import fit
from torchband.bayes._posterior import Posterior

_METHODS = ("exact", "svi", "mean-field", "nuts")
_MOST_PRINTED = 3


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """What `compare` returns. Print it for a table.

    Attributes:
        names: the coefficients' names.
        estimate: (*batch, d), the ridge estimate.
        noise_std: (*batch,), the σ below: as given, or estimated.
        ridge_covariance: (*batch, d, d), σ²W⁻¹.
        sampling_covariance: (*batch, d, d), σ²W⁻¹GW⁻¹, the scatter of the ridge estimate over
            repeats of the same x. It leaves out the bias.
        posteriors: by method, with "exact" always among them.
        kl: by method, (*batch,), the divergence from the exact posterior.
        credible_widths: by method, (*batch, d), how far the credible ellipsoid reaches along
            each coefficient.
        confidence_widths: (*batch, d), the same for the anytime confidence set. Infinite while
            that is unbounded.
        confidence_set: that set, or None while it is unbounded.
        delta: both kinds of set are at level 1 − δ.
    """

    names: tuple[str, ...]
    estimate: Tensor
    noise_std: Tensor
    ridge_covariance: Tensor
    sampling_covariance: Tensor
    posteriors: dict[str, Posterior]
    kl: dict[str, Tensor]
    credible_widths: dict[str, Tensor]
    confidence_widths: Tensor
    confidence_set: Ellipsoid | None
    delta: float

    def __repr__(self) -> str:
        batch = self.noise_std.shape
        entries = itertools.islice(itertools.product(*map(range, batch)), _MOST_PRINTED)
        parts = [f"Batch entry {at}\n" * bool(batch) + self._report(at) for at in entries]
        hidden = batch.numel() - len(parts)
        return "\n\n".join(parts + [f"... and {hidden} more"] * bool(hidden))

    def _report(self, at: tuple[int, ...]) -> str:
        sections = {
            "Estimate": {"ridge": self.estimate}
            | {name: post.mean for name, post in self.posteriors.items()},
            "Standard deviation": {
                "ridge scatter": diagonal(self.sampling_covariance).sqrt(),
                "sigma^2 W^-1": diagonal(self.ridge_covariance).sqrt(),
            }
            | {name: post.stddev for name, post in self.posteriors.items()},
            f"Reach of the {100 * (1 - self.delta):g}% set": {"confidence": self.confidence_widths}
            | {f"credible, {name}": reach for name, reach in self.credible_widths.items()},
        }
        tables = [
            table(
                [title, *columns],
                zip(self.names, *(values[at].tolist() for values in columns.values()), strict=True),
                digits=6,
            )
            for title, columns in sections.items()
        ]
        summary = [f"Noise s.d.: {self.noise_std[at]:.6g}"]
        summary += [f"KL({n} || exact): {kl[at]:.2g}" for n, kl in self.kl.items() if n != "exact"]
        return "\n\n".join([*tables, "\n".join(summary)])


def compare(
    x: _checks.ArrayLike,
    y: _checks.ArrayLike,
    regularizer: _checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    methods: Sequence[str] = ("exact", "svi", "nuts"),
    delta: float = 0.05,
    norm_bound: float | None = None,
    names: Sequence[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Comparison:
    """Fit ridge and each Bayesian method to the same data. Other arguments are those of `fit`.

    Args:
        methods: any of "exact", "svi", "mean-field" and "nuts".
        delta: credible and confidence sets are at level 1 − δ.
        norm_bound: as for `Ridge.confidence_set`.
        names: one for each column of x.
    """
    x, y = _checks.regression_data(x, y)
    dim, delta = x.shape[-1], _checks.probability("delta", delta)
    names = [f"x{index}" for index in range(dim)] if names is None else names
    if len(names) != dim:
        raise ValueError(f"names must have {dim} entries, one for each column, got {len(names)}")
    methods = (methods,) if isinstance(methods, str) else methods
    wanted = [_checks.one_of("methods", name, _METHODS) for name in methods if name != "exact"]
    ridge = Ridge(dim, regularizer, batch_shape=y.shape[:-1], device=x.device, dtype=x.dtype)
    exact = from_ridge(ridge.update(x, y), noise_std=noise_std)
    posteriors = {"exact": exact}
    for name in wanted:
        posteriors[name] = fit(
            x,
            y,
            regularizer,
            noise_std=noise_std,
            method="nuts" if name == "nuts" else "svi",
            guide="mean-field" if name == "mean-field" else "full",
            seed=seed,
            progress=progress,
        )
    try:
        confidence = ridge.confidence_set(noise_std=noise_std, delta=delta, norm_bound=norm_bound)
    except UnboundedSetError:
        confidence = None
    with full_precision(x.device):
        unit_root = inverse(ridge._summary.ridge_factor[..., :-1, :-1])
        root = unit_root * exact.noise_std[..., None, None]
        scatter = root @ (ridge._summary.data_factor[..., :-1, :-1] @ unit_root).mT
        covariances = root @ root.mT, scatter @ scatter.mT
    return Comparison(
        names=tuple(map(str, names)),
        estimate=ridge.estimate,
        noise_std=exact.noise_std,
        ridge_covariance=covariances[0],
        sampling_covariance=covariances[1],
        posteriors=posteriors,
        kl={name: post.kl(exact) for name, post in posteriors.items()},
        credible_widths={name: _reach(p.ellipsoid(1 - delta)) for name, p in posteriors.items()},
        confidence_widths=exact.mean + torch.inf if confidence is None else _reach(confidence),
        confidence_set=confidence,
        delta=delta,
    )


def _reach(region: Ellipsoid) -> Tensor:
    return width(region.factor, torch.eye(region.center.shape[-1]), region.radius)
