"""One small float64 matrix in NumPy, where a torch call costs more than the arithmetic.

Where `triangular` has a function of the same name, that one is the definition.
"""

from functools import lru_cache

import numpy as np
import scipy  # its linalg loads on first use
import torch


def triangularize(rows: np.ndarray) -> np.ndarray:
    """It calls torch's own QR, so that it gives the same bits as the torch version."""
    count, size = rows.shape
    ordered = np.zeros((max(count, size), size))
    ordered[:count] = rows[(-np.abs(rows).max(-1)).argsort(kind="stable")]
    packed = torch.geqrf(torch.from_numpy(ordered)).a.numpy()
    return with_positive_diagonal(np.where(_upper_triangle(size), packed[:size], 0.0))


def with_positive_diagonal(factor: np.ndarray) -> np.ndarray:
    """Negating a row of R leaves RᵀR as it is."""
    return np.where(factor.diagonal()[:, None] < 0, -factor, factor)


def is_triangular(rows: np.ndarray) -> bool:
    count, size = rows.shape
    return count == size and not rows[~_upper_triangle(size)].any()


def least_squares(augmented: np.ndarray) -> np.ndarray:
    """The minimiser of ‖Aθ − y‖, from the factor of [A y]. It is NaN if a pivot is zero."""
    # LAPACK is given the transpose, and ignores its last row, which holds the targets.
    solution, singular = scipy.linalg.lapack.dtrtrs(
        augmented[:-1].T, augmented[:-1, -1], True, True
    )
    return np.full_like(solution, np.nan) if singular else solution


def log_det(factor: np.ndarray) -> float:
    return 2 * float(np.log(factor.diagonal()).sum())


@lru_cache(maxsize=8)
def _upper_triangle(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T
