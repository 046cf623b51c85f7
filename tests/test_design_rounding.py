"""Whole-number designs, against enumeration."""

from itertools import combinations_with_replacement, product

import pytest
import torch

import torchband as tb


def cube(dim):
    return torch.tensor([(1, *corner) for corner in product((-1, 1), repeat=dim)]).double()


def quality(arms, counts, criterion):
    """det M or 1/tr M⁻¹, for counts (..., K); 0 where M is singular."""
    values = torch.linalg.eigvalsh(arms.T * counts.unsqueeze(-2) @ arms).clamp_min(0)
    return values.prod(-1) if criterion == "D" else 1 / values.reciprocal().sum(-1)


@pytest.mark.parametrize(("dim", "determinant"), [(2, 4), (3, 16), (4, 48), (5, 160), (7, 4096)])
def test_saturated_designs_reach_the_largest_determinant_of_a_sign_matrix(dim, determinant):
    counts = tb.optimal_design(cube(dim)).round(dim + 1)
    assert quality(cube(dim), counts, "D") == pytest.approx(determinant**2)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("n", [3, 4, 6])
def test_small_designs_equal_the_best_of_all(randn, criterion, n):
    arms = randn(9, 3) * torch.tensor([1, 5, 0.2])
    pulls = torch.tensor(list(combinations_with_replacement(range(9), n)))
    best = quality(arms, torch.nn.functional.one_hot(pulls).sum(1), criterion).max()
    counts = tb.optimal_design(arms, criterion).round(n)
    assert (counts.sum(), counts.dtype) == (n, torch.int64)
    assert quality(arms, counts, criterion) == pytest.approx(best)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_no_exchange_improves_a_larger_design(randn, criterion):
    arms, single = randn(60, 5), torch.eye(60)
    counts = tb.optimal_design(arms, criterion).round(23)
    neighbours = counts + single - single[counts > 0].unsqueeze(1)
    best = quality(arms, neighbours, criterion).max()
    assert best == pytest.approx(quality(arms, counts, criterion))


def test_rounding_repeats_itself_and_takes_arms_that_do_not_span():
    design = tb.optimal_design([[1, 1, 0], [2, 2, 0], [0, 0, 1], [0, 0, 0]])
    assert design.round(4).tolist() == [0, 2, 2, 0]
    assert design.round(10**9).tolist() == [0, 5 * 10**8, 5 * 10**8, 0]
    assert torch.equal(*(tb.optimal_design(cube(4)).round(6) for _ in range(2)))
