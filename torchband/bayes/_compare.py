"""Ridge beside the posterior, the learnt penalty and the robust fit."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.confidence import UnboundedSetError, confidence_set
from torchband._estimation.conjugate import InverseGamma
from torchband._estimation.ellipsoid import Ellipsoid, width
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg.triangular import inverse, triangularize
from torchband.bayes._comparison import Comparison
from torchband.bayes._exact import ordinary_fit
from torchband.bayes._fit import Inference, infer
from torchband.bayes._gaussian import GaussianFit, solve, warn_of_uneven_scales
from torchband.bayes._posterior import Posterior, coefficient_names, in_dtype, transformed
from torchband.bayes._regression import (
    Columns,
    Regression,
    checked_df,
    checked_regression,
)
from torchband.bayes._scoring import RIDGE, ROBUST, gaussian_fit, score_fits

_EXACT = Inference(method="exact")
METHODS = ("exact", "svi", "mean-field", "nuts")
# A row counts as discounted below this weight, which at df = 4 means a residual of 3.3σ.
_DISCOUNTED = 1 / 3


@torch.inference_mode(False)
def compare(
    x: checks.ArrayLike,
    y: checks.ArrayLike,
    regularizer: checks.ArrayLike = 1.0,
    *,
    noise_std: float | None = None,
    methods: Sequence[str] = ("exact", "svi", "nuts"),
    likelihood: str = "gaussian",
    df: float | None = None,
    unpenalized: Columns | None = None,
    delta: float = 0.05,
    norm_bound: float | None = None,
    names: Sequence[str] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Comparison:
    """Fit ridge and the Bayesian models to the same data, and score how well each predicts.

    The fit with a fixed penalty is named "ridge", and the one with a learnt penalty "evidence".
    Both are always scored.

    Args:
        x: (*batch, n, d) features, or a frame.
        y: (*batch, n) targets.
        regularizer: the W₀ of "ridge". Or "evidence", to have `methods` fit the learnt penalty;
            "ridge" then has κ = 1 on the same columns.
        noise_std: σ, or None to infer it.
        methods: any of "exact", "svi", "mean-field" and "nuts".
        likelihood: with "student-t", the methods other than "exact" fit that model, and the last
            of them, or else NUTS, is scored. Its scores need the extra `loo`.
        df: the degrees of freedom of Student-t noise. By default 4.
        unpenalized: as for `fit`.
        delta: sets and intervals are at level 1 − δ.
        norm_bound: as for `Ridge.confidence_set`.
        names: one for each column of x. By default those of the frame.
        seed: for SVI and NUTS.
        progress: whether to show a bar. By default, for long fits on a terminal.

    Returns:
        The fits and their leave-one-out scores. Print it for tables of them.

    Examples:
        >>> import torchband as tb
        >>> x = [[1.0], [2.0], [3.0], [4.0]]
        >>> result = tb.bayes.compare(x, [2.1, 3.9, 6.2, 7.8], 10.0, methods=["exact"])
        >>> {name: round(score.error.item(), 2) for name, score in result.scores.items()}
        {'ridge': 1.98, 'evidence': 0.25}
    """
    delta = checks.probability("delta", delta)
    seed = checks.integer("seed", seed, minimum=0)
    df = checked_df(likelihood, df)
    if norm_bound is not None:
        norm_bound = checks.non_negative("norm_bound", norm_bound)
    methods = (methods,) if isinstance(methods, str) else methods
    approximate = [name for name in methods if name != "exact"]
    if df is not None and not approximate:
        approximate = ["nuts"]
    inferences = {"exact": _EXACT} | inferences_for(approximate, df, seed, progress)
    if names is not None and set(names) == set(labelled.column_names(x) or ()):
        x = labelled.in_order("x", x, names)
    regression = checked_regression(
        x, y, regularizer, unpenalized=unpenalized, noise_std=noise_std, noise_prior=None
    )
    labels = coefficient_names(
        regression.feature_names if names is None else names, regression.x.shape[-1]
    )
    if regression.feature_names is None and names is not None:
        regression = replace(regression, feature_names=labels)
    gaussian = solve(regression)
    warn_of_uneven_scales(regression, gaussian.statistics, stacklevel=3)
    posteriors = {}
    for name, inference in inferences.items():
        posteriors[name] = infer(regression, gaussian, inference)
    return compare_fits(
        regression, gaussian, posteriors, names=labels, delta=delta, norm_bound=norm_bound
    )


def inferences_for(
    methods: Sequence[str], df: float | None, seed: int, progress: bool | None
) -> dict[str, Inference]:
    """How to fit by each method, under its key in `Comparison.posteriors`."""
    inferences = {}
    for name in methods:
        is_mean_field = checks.one_of("methods", name, METHODS) == "mean-field"
        inferences[name if df is None else f"{ROBUST}, {name}"] = Inference(
            method="svi" if is_mean_field else name,
            guide="mean-field" if is_mean_field else "full",
            df=df,
            seed=seed,
            progress=progress,
        )
    return inferences


def compare_fits(
    regression: Regression,
    gaussian: GaussianFit,
    posteriors: dict[str, Posterior],
    *,
    names: tuple[str, ...],
    delta: float,
    norm_bound: float | None = None,
    to_units: Tensor | None = None,
) -> Comparison:
    """Score the fits that have been made, and the Gaussian ones that have not.

    `to_units` (d, d) turns the coefficients of the regression's columns into those to report.
    """
    dtype = regression.dtype
    noise_std = regression.noise
    assert not isinstance(noise_std, InverseGamma)  # no comparison takes a noise_prior

    def reported(posteriors: dict[str, Posterior]) -> dict[str, Posterior]:
        return {n: in_dtype(transformed(post, to_units), dtype) for n, post in posteriors.items()}

    exact = posteriors.get("exact") or infer(regression, gaussian, _EXACT)
    posteriors = {"exact": exact} | posteriors
    last = list(posteriors.values())[-1]
    robust = None if last.df is None else last
    board = score_fits(regression, gaussian, robust)
    kl = {name: post.kl(exact).to(dtype) for name, post in posteriors.items() if post.df is None}
    _, ridge = gaussian_fit(RIDGE, regression, gaussian)
    ridge_covariance, sampling_covariance = _covariances(ridge, exact.noise_std, to_units)

    # The confidence set needs a W₀ that the data did not choose, so it sees no standardising.
    statistics = _in_units(gaussian.statistics, to_units)
    confidence = _confidence_set(regression, statistics, noise_std, delta, norm_bound)
    posteriors = reported(posteriors)
    estimate = posteriors["exact"].mean
    weights = None if robust is None else robust.row_weights
    return Comparison(
        names=names,
        estimate=estimate,
        noise_std=exact.noise_std.to(dtype),
        ridge_covariance=ridge_covariance.to(dtype),
        sampling_covariance=sampling_covariance.to(dtype),
        least_squares=ordinary_fit(statistics, noise_std, delta, dtype),
        posteriors=posteriors,
        kl=kl,
        credible_widths={n: _half_widths(p.ellipsoid(1 - delta)) for n, p in posteriors.items()},
        confidence_widths=estimate + torch.inf if confidence is None else _half_widths(confidence),
        confidence_set=confidence,
        delta=delta,
        models=reported(board.models),
        scores=board.scores,
        differences=board.differences,
        discounted=None if weights is None else weights < _DISCOUNTED,
        notes=tuple(board.notes),
    )


def _in_units(statistics: SufficientStatistics, to_units: Tensor | None) -> SufficientStatistics:
    """With the `data_factor` of the reported columns, which are X to_units⁻¹."""
    if to_units is None:
        return statistics
    x, y = statistics.data_factor[:, :-1], statistics.data_factor[:, -1:]
    unscaled = torch.linalg.solve(to_units, x, left=False)
    return statistics._replace(data_factor=triangularize(torch.cat([unscaled, y], dim=-1)))


def _confidence_set(
    regression: Regression,
    statistics: SufficientStatistics,
    noise_std: float | None,
    delta: float,
    norm_bound: float | None,
) -> Ellipsoid | None:
    try:
        region = confidence_set(
            statistics,
            regression.regularizer,
            noise_std=noise_std,
            delta=delta,
            norm_bound=norm_bound,
            method="auto",
            dtype=regression.dtype,
        )
    except UnboundedSetError:
        return None
    return replace(region, feature_names=regression.feature_names)


def _covariances(
    ridge: GaussianFit, noise_std: Tensor, to_units: Tensor | None
) -> tuple[Tensor, Tensor]:
    """σ²W⁻¹ and σ²W⁻¹GW⁻¹."""
    unit_root = inverse(ridge.factor)
    root = unit_root * noise_std[..., None, None]
    if to_units is not None:
        root = to_units @ root
    scatter = root @ (ridge.statistics.data_factor[..., :-1, :-1] @ unit_root).mT
    return root @ root.mT, scatter @ scatter.mT


def _half_widths(region: Ellipsoid) -> Tensor:
    return width(region.factor, torch.eye(region.center.shape[-1]), region.radius)
