"""Ridge beside the posterior, the learnt penalty and the robust fit."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._estimation.confidence import UnboundedSetError, confidence_set
from torchband._estimation.ellipsoid import Ellipsoid, width
from torchband._estimation.statistics import SufficientStatistics
from torchband._linalg.triangular import inverse
from torchband.bayes import _scoring
from torchband.bayes._comparison import Comparison
from torchband.bayes._exact import ordinary_fit
from torchband.bayes._fit import Inference, infer
from torchband.bayes._gaussian import GaussianFit, determined_statistics, solve
from torchband.bayes._posterior import coefficient_names, in_dtype
from torchband.bayes._regression import Columns, Regression, checked_df, checked_regression
from torchband.bayes._reweighting import reweighted

_METHODS = ("exact", "svi", "mean-field", "nuts")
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

    Ridge and the learnt penalty are always scored; with `regularizer="evidence"`, ridge has
    κ = 1. Arguments that are not listed here are those of `fit`.

    Args:
        methods: any of "exact", "svi", "mean-field" and "nuts".
        likelihood: with "student-t", the methods other than "exact" fit that model, and the last
            of them, or else NUTS, is scored. Its scores need the extra `loo`.
        delta: sets and intervals are at level 1 − δ.
        norm_bound: as for `Ridge.confidence_set`.
        names: one for each column of x. By default those of the frame.
    """
    delta = checks.probability("delta", delta)
    seed = checks.integer("seed", seed, minimum=0)
    df = checked_df(likelihood, df)
    inferences = _inferences(methods, df, seed, progress)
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
    statistics = determined_statistics(regression)
    confidence = _confidence_set(regression, statistics, noise_std, delta, norm_bound)

    gaussian = solve(regression, statistics)
    exact = infer(regression, gaussian, Inference(method="exact"))
    start = gaussian if df is None else reweighted(regression, df)
    posteriors = {"exact": exact}
    for name, inference in inferences.items():
        posteriors[name] = infer(regression, start, inference)
    robust = None if df is None else posteriors[list(inferences)[-1]]
    scored = _scoring.score_fits(regression, gaussian, robust)

    dtype = regression.dtype
    posteriors = {name: in_dtype(post, dtype) for name, post in posteriors.items()}
    kl = {name: post.kl(exact) for name, post in posteriors.items() if post.df is None}
    estimate = exact.mean.to(dtype)
    ridge_covariance, sampling_covariance = _covariances(gaussian, exact.noise_std)
    weights = None if robust is None else robust.row_weights
    return Comparison(
        names=labels,
        estimate=estimate,
        noise_std=exact.noise_std.to(dtype),
        ridge_covariance=ridge_covariance.to(dtype),
        sampling_covariance=sampling_covariance.to(dtype),
        least_squares=ordinary_fit(statistics, noise_std, delta, dtype),
        posteriors=posteriors,
        kl=kl,
        credible_widths={
            name: _half_widths(p.ellipsoid(1 - delta)) for name, p in posteriors.items()
        },
        confidence_widths=estimate + torch.inf if confidence is None else _half_widths(confidence),
        confidence_set=confidence,
        delta=delta,
        models={name: in_dtype(post, dtype) for name, post in scored.models.items()},
        scores=scored.scores,
        differences=scored.differences,
        discounted=None if weights is None else weights < _DISCOUNTED,
        notes=tuple(scored.notes),
    )


def _inferences(
    methods: Sequence[str], df: float | None, seed: int, progress: bool | None
) -> dict[str, Inference]:
    """The approximate fits, by their names in `Comparison.posteriors`."""
    methods = (methods,) if isinstance(methods, str) else methods
    wanted = [checks.one_of("methods", name, _METHODS) for name in methods if name != "exact"]
    if df is not None and not wanted:
        wanted = ["nuts"]
    return {
        name if df is None else f"{_scoring.ROBUST}, {name}": Inference(
            method="nuts" if name == "nuts" else "svi",
            guide="mean-field" if name == "mean-field" else "full",
            df=df,
            seed=seed,
            progress=progress,
        )
        for name in wanted
    }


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


def _covariances(fitted: GaussianFit, noise_std: Tensor) -> tuple[Tensor, Tensor]:
    """σ²W⁻¹ and σ²W⁻¹GW⁻¹."""
    unit_root = inverse(fitted.factor)
    root = unit_root * noise_std[..., None, None]
    scatter = root @ (fitted.statistics.data_factor[..., :-1, :-1] @ unit_root).mT
    return root @ root.mT, scatter @ scatter.mT


def _half_widths(region: Ellipsoid) -> Tensor:
    return width(region.factor, torch.eye(region.center.shape[-1]), region.radius)
