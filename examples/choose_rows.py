"""Choose which patients to measure: an optimal design against random choice.

The features are scikit-learn's diabetes data. A patient may be measured more than once.
"""

import torch
from sklearn.datasets import load_diabetes

import torchband as tb

BUDGET = 60
x, y = map(torch.from_numpy, load_diabetes(return_X_y=True))
x = torch.cat([x / x.std(0), torch.ones(len(x), 1)], dim=1)
noise_variance = (y - x @ tb.ridge_estimate(x, y, 0.0)).var()


def expected_error(rows: torch.Tensor) -> torch.Tensor:
    """E‖θ̂ − θ‖² of least squares on rows (..., n, d). It does not depend on the results."""
    ridge = tb.Ridge(x.shape[1], 0.0, batch_shape=rows.shape[:-2]).update(rows, rows[..., 0])
    return noise_variance * ridge.width(torch.eye(x.shape[1])).square().sum(-1)


counts = tb.optimal_design(x, criterion="A").round(BUDGET)
picks = torch.randint(len(x), (1000, BUDGET), generator=torch.Generator().manual_seed(0))
print(f"Expected squared error of the coefficients, from {BUDGET} measurements:")
designed = expected_error(x.repeat_interleave(counts, dim=0))
print(f"  A-optimal, {counts.count_nonzero()} patients: {designed:.0f}")
print(f"  random, median of 1000 draws: {expected_error(x[picks]).median():.0f}")
