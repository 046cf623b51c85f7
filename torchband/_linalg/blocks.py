"""Adds many rows to a triangular factor, however widely their weights differ.

Householder QR takes its pivots from the first rows, and loses a light row among heavy ones. With
rows of zeros put first it equals modified Gram–Schmidt, whose accuracy does not depend on the
order of the rows (Björck and Paige, SIAM J. Matrix Anal. Appl. 13, 1992).
"""

import numpy as np
import scipy  # its linalg loads on first use
import torch
from torch import Tensor

from torchband._base.tracing import host_array, is_plain
from torchband._linalg.host import with_positive_diagonal

# Past this many rows, CUDA's batched QR takes one matrix at a time.
_MOST_BATCHED_ROWS = 256
_CACHED_ENTRIES = 2**17
# The zeros and the factor so far go through each step too, and should be a small part of it.
_LEAST_ROWS_PER_COLUMN = 16
_PANEL_WIDTHS = (4, 48)
_STRIP_ENTRIES = 2**16


def with_block(factor: Tensor, *parts: Tensor) -> Tensor:
    """The factor (..., m, m) after more rows, whose columns come in `parts` (..., n, any)."""
    if factor.ndim == 2 and factor.dtype == torch.float64 and is_plain(factor):
        arrays = [array for array in map(host_array, (factor, *parts)) if array is not None]
        if len(arrays) > len(parts):
            return torch.from_numpy(_with_block_by_lapack(*arrays))
    rows = torch.cat(parts, dim=-1)
    rows = rows.expand(*factor.shape[:-2], *rows.shape[-2:])
    return _gram_schmidt(fit_for_batched_qr(torch.cat([factor, rows], dim=-2)))


def with_shared_block(factor: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`with_block` for problems that share the rows x (n, d), with their own targets (..., n, 1).

    x is factorised once, and its reflections are applied to all the targets together.
    """
    dim = x.shape[-1]
    factors = factor.reshape(-1, dim + 1, dim + 1)
    designs = factors[:, :dim, :dim]
    if not torch.equal(designs, designs[:1].expand_as(designs)):
        # The earlier rows differ, so each problem needs a QR, but of d + 1 rows in place of n.
        if len(x) <= dim + 1:
            return with_block(factor, x.expand(*y.shape[:-1], dim), y)
        return with_block(factor, with_shared_block(torch.zeros_like(factor), x, y))
    new_targets = y.expand(*factor.shape[:-2], -1, 1).reshape(len(factors), -1)
    # The targets end with each problem's earlier residual, in a row whose features are zero.
    rows = torch.cat([x.new_zeros(dim, dim), designs[0], x, x.new_zeros(1, dim)])
    earlier = factors[:, :, dim]
    zeros = torch.zeros_like(earlier[:, :dim])
    targets = torch.cat([zeros, earlier[:, :dim], new_targets, earlier[:, dim:]], dim=1)
    reflections, scales = torch.geqrf(rows)
    reflected = torch.ormqr(reflections, scales, targets.T, transpose=True).T
    signs = 1 - 2 * (reflections.diagonal() < 0).to(x.dtype)
    result = factor.new_empty(factors.shape)
    result[:, :dim, :dim] = (reflections[:dim] * signs.unsqueeze(-1)).triu()
    result[:, dim, :dim] = 0
    result[:, :dim, dim] = reflected[:, :dim] * signs
    result[:, dim, dim] = _norms(reflected[:, dim:])
    return result.view(factor.shape)


def rows_per_step(columns: int, entries: int) -> int:
    """How many rows to take at a time, to hold about so many entries of each problem."""
    return max(entries // columns, _LEAST_ROWS_PER_COLUMN * columns)


def fit_for_batched_qr(rows: Tensor) -> Tensor:
    """Rows with the same factor, few enough for the device's batched QR where that can be."""
    columns = rows.shape[-1]
    leaf = _MOST_BATCHED_ROWS - columns
    if rows.is_cpu or rows.ndim == 2 or leaf < 2 * columns:
        return rows
    while rows.shape[-2] > leaf:
        padded = torch.nn.functional.pad(rows, (0, 0, 0, -rows.shape[-2] % leaf))
        rows = _gram_schmidt(padded.unflatten(-2, (-1, leaf))).flatten(-3, -2)
    return rows


def upper_factor(rows: Tensor) -> Tensor:
    """R of the QR of at least as many rows as columns, with a non-negative diagonal."""
    factor = torch.linalg.qr(rows, mode="r").R
    return torch.where(factor.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) < 0, -factor, factor)


def _norms(rows: Tensor) -> Tensor:
    """The norm of each row, even where the squares of its entries would overflow."""
    largest = rows.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.linalg.vector_norm(rows / largest, dim=-1) * largest.squeeze(-1)


def _gram_schmidt(rows: Tensor) -> Tensor:
    return upper_factor(torch.nn.functional.pad(rows, (0, 0, rows.shape[-1], 0)))


def _with_block_by_lapack(factor: np.ndarray, *parts: np.ndarray) -> np.ndarray:
    size = len(factor)
    step = rows_per_step(size, _CACHED_ENTRIES)
    panel = min(size, int(np.clip(size // 8, *_PANEL_WIDTHS)))
    for start in range(0, len(parts[0]), step):
        rows = [part[start : start + step] for part in parts]
        stacked = np.empty((2 * size + len(rows[0]), size), order="F")
        stacked[:size] = 0
        stacked[size : 2 * size] = factor
        _copy_side_by_side(rows, stacked[2 * size :])
        factor = scipy.linalg.lapack.dgeqrt(panel, stacked, overwrite_a=True)[0][:size]
    return np.ascontiguousarray(with_positive_diagonal(factor))


def _copy_side_by_side(parts: list[np.ndarray], out: np.ndarray) -> None:
    """It copies a few rows at a time, so that the transposition stays in the cache."""
    step = 1 + _STRIP_ENTRIES // out.shape[1]
    for start in range(0, len(out), step):
        strip = slice(start, start + step)
        np.concatenate([part[strip] for part in parts], axis=1, out=out[strip])
