"""Student's t, which is the normal where the degrees of freedom are None."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

# Beyond this the normal tail would underflow.
_LARGEST_SCORE = 30.0


def tail(score: np.ndarray, degrees: np.ndarray | None, negligible: float = 1e-16) -> np.ndarray:
    """P(T > score), on the host: torch has no incomplete beta function.

    Tails below `negligible` may be left out, which spares most of the work among many arms.
    """
    if degrees is None:
        return special.ndtr(-score)
    matters = score < critical(negligible, np.min(degrees))
    return special.stdtr(degrees, -score, out=np.zeros(matters.shape), where=matters)


def critical(chance: float, degrees: np.ndarray | None) -> np.ndarray:
    """The score whose tail is `chance`."""
    return -special.ndtri(chance) if degrees is None else -special.stdtrit(degrees, chance)


def tail_from_below(score: Tensor, degrees: Tensor | None) -> Tensor:
    """A close lower bound on P(T > score), on any device."""
    return torch.erfc(normal_score(score, degrees) / 2**0.5) / 2


def normal_score(score: Tensor, degrees: Tensor | None) -> Tensor:
    """A score of at least 0 at which the normal has about the same tail.

    y = √(ν log(1 + T²/ν)) has the normal density times a factor that grows with y, so its tail
    is at least the normal's (Wallace, 1959).
    """
    score = score.clamp_min(0)
    if degrees is not None:
        score = (degrees * (score.square() / degrees).log1p()).sqrt()
    return score.clamp_max(_LARGEST_SCORE)
