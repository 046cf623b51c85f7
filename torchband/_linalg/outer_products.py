"""Weighted sums and quadratic forms of fixed rows, for many weights or matrices at once."""

import copy

import torch
from torch import Tensor

# The most numbers in the table of products, and in a temporary where there is no table.
_LARGEST_TABLE = 2**22
_LARGEST_TEMPORARY = 2**20


class OuterProducts:
    """The matrices xxᵀ of rows (K, d). For well-conditioned rows only, as it squares them.

    Where a table of their upper triangles fits, each operation is one large matrix product.
    """

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows
        count, dim = rows.shape
        self._table = None
        if count * dim * (dim + 1) // 2 <= _LARGEST_TABLE:
            first, second = torch.triu_indices(dim, dim, device=rows.device)
            self._table = rows[:, first] * rows[:, second]
            self._upper = first * dim + second
            self._multiplicity = 2 - (first == second).to(rows.dtype)
            place = torch.arange(len(first), device=rows.device)
            self._places = place.new_empty(dim, dim).index_put_((first, second), place)
            self._places = self._places.index_put_((second, first), place).flatten()

    def subset(self, indices: Tensor) -> "OuterProducts":
        part = copy.copy(self)
        part.rows = self.rows.index_select(0, indices)
        if self._table is not None:
            part._table = self._table.index_select(0, indices)
        return part

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """(..., d, d): Σ w xxᵀ, for weights (..., K)."""
        dim = self.rows.shape[1]
        if self._table is not None:
            return (weights @ self._table).index_select(-1, self._places).unflatten(-1, (dim, dim))
        total = weights.new_zeros(*weights.shape[:-1], dim, dim)
        size = self._chunk(total)
        for rows, part in zip(self.rows.split(size), weights.split(size, -1), strict=True):
            total += (rows.T * part.unsqueeze(-2)) @ rows
        return total

    def forms(self, matrix: Tensor) -> Tensor:
        """(..., K): xᵀMx, for symmetric matrices (..., d, d)."""
        if self._table is not None:
            upper = matrix.flatten(-2).index_select(-1, self._upper)
            return (upper * self._multiplicity) @ self._table.T
        chunks = self.rows.split(self._chunk(matrix))
        return torch.cat([((matrix @ rows.T) * rows.T).sum(-2) for rows in chunks], dim=-1)

    def _chunk(self, matrices: Tensor) -> int:
        numbers_per_row = matrices.numel() // matrices.shape[-1]
        return max(matrices.shape[-1], _LARGEST_TEMPORARY // numbers_per_row)
