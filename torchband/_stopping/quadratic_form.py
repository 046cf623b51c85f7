"""Quantiles of Σλ_i Z_i², for standard normals Z, and of that divided by χ²_ν/ν.

The tail at x is the integral of M(s)/2πis up a line to the right of 0, where M is the moment
generating function of Σλ_i Z_i² − x·χ²_ν/ν. Through the saddle point, and bent to the side on
which M decays, the integrand is smooth and the trapezoid rule converges geometrically. `df` is
the degrees of freedom ν, or None for a form that is not divided.
"""

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root

_STEP = 0.15
_NODES = _STEP * np.arange(140)
_SADDLE_HALVINGS = 24
_BEND = 0.5
_EQUAL_WITHIN = 1e-9


def equal_weights_quantile(dim: int, delta: float, df: float | None) -> float:
    """The x with P(χ²_d > x) = δ, or the same for d·F(d, ν)."""
    if df is None:
        return float(special.chdtri(dim, delta))
    share = special.betaincinv(df / 2, dim / 2, delta)
    return float(df * (1 - share) / share)


def quantile(weights: np.ndarray, delta: float, df: float | None) -> np.ndarray:
    """(n,): the x that each form exceeds with probability δ, for positive weights (n, d)."""
    largest = weights.max(-1)
    relative = weights / largest[:, None]
    high = equal_weights_quantile(weights.shape[-1], delta, df)
    result = np.full(len(weights), high)
    unequal = np.flatnonzero(relative.min(-1) < 1 - _EQUAL_WITHIN)
    if len(unequal):

        def excess(x: np.ndarray, forms: np.ndarray) -> np.ndarray:
            return np.log(_tail(relative[forms], x, df) / delta)

        low = _quantile_from_below(relative[unequal], delta, df)
        bracket = 0.99 * low, np.full(len(unequal), 1.01 * high)
        found = find_root(excess, bracket, args=(unequal,), tolerances={"xrtol": 1e-8})
        result[unequal] = np.where(found.success, found.x, high)
    return largest * result


def _quantile_from_below(weights: np.ndarray, delta: float, df: float | None) -> np.ndarray:
    """The k largest terms are, in distribution, at least χ²_k times their weights' geometric mean.

    The bound is Okamoto's (1960). The search needs a close one, because the integral loses its
    digits to cancellation far below the form's mean.
    """
    sizes = np.arange(1, weights.shape[-1] + 1)
    largest_first = np.flip(np.sort(weights), -1)
    geometric_means = np.exp(np.log(largest_first).cumsum(-1) / sizes)
    quantiles = [equal_weights_quantile(size, delta, df) for size in sizes]
    return (geometric_means * quantiles).max(-1)


def _tail(weights: np.ndarray, x: np.ndarray, df: float | None) -> np.ndarray:
    """P(form > x), for weights (n, d) of which the largest is 1."""
    saddle, width = _saddle(weights, x, df)
    bend = np.full(len(x), _BEND)
    if df is not None:
        terms = weights.sum(-1)
        bend *= (df - terms) / (df + terms)
    path = 1j * np.sinh(_NODES) + np.outer(bend, np.cosh(_NODES) - 1)
    velocity = 1j * np.cosh(_NODES) + np.outer(bend, np.sinh(_NODES))
    s = saddle[:, None] + width[:, None] * path

    log_mgf = -s * x[:, None]
    if df is not None:
        log_mgf = -df / 2 * special.log1p(2 * s * x[:, None] / df)
    for weight in weights.T:
        log_mgf -= np.log(1 - 2 * weight[:, None] * s) / 2
    integrand = (np.exp(log_mgf) * velocity / s).imag
    integral = integrand.sum(-1) - integrand[:, 0] / 2
    return np.maximum(integral * width * _STEP / np.pi, np.finfo(float).tiny)


def _saddle(weights: np.ndarray, x: np.ndarray, df: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Where M(s)/s is least between 0 and ½, and the width of its peak across the real axis."""
    inverse_df = 0.0 if df is None else 1 / df
    saddle = np.full(len(x), 0.25)
    for halving in range(_SADDLE_HALVINGS):
        slopes = weights / (1 - 2 * weights * saddle[:, None])
        divisor_slope = x / (1 + 2 * saddle * x * inverse_df)
        saddle -= np.sign(slopes.sum(-1) - divisor_slope - 1 / saddle) * 0.125 / 2**halving
    curvature = 2 * (slopes**2).sum(-1) + 2 * inverse_df * divisor_slope**2 + 1 / saddle**2
    return saddle, curvature**-0.5
