"""The model of terms="auto" against independent implementations of its formulas."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import close
from model_contract import ModelContract
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from torchband._factors.candidates import Candidates
from torchband._models.gaussian_process.hyperparameters import MarginalPosterior, prior
from torchband._models.gaussian_process.kernel import Hyperparameters, coordinates
from torchband._models.gaussian_process.model import GaussianProcess
from torchband._models.gaussian_process.process import Process
from torchband._models.gaussian_process.warp import Warp
from torchband._models.rows import Rows

GRID = Candidates.of({"a": [1, 10, 100, 1000], "b": [0.0, 0.5, 1.0], "c": list("xyz")}, "y")
POINTS = np.array([[a / 3, b / 2, c] for a in range(4) for b in range(3) for c in range(3)])


class TestWithoutBlocks(ModelContract):
    def model(self, candidates):
        return GaussianProcess(candidates.factors, candidates.settings, noise_std=None)


class TestWithBlocks(TestWithoutBlocks):
    blocks = 4


def some_rows(blocks=None):
    random = np.random.default_rng(0)
    chosen = random.integers(len(GRID), size=40)
    a, b, c = POINTS[chosen].T
    rewards = np.sin(4 * a) * (1 + c) - 2 * b**2 + random.normal(0, 0.2, len(chosen))
    days = blocks and random.integers(blocks, size=len(chosen))
    return Rows(GRID.settings[chosen], chosen, rewards + (3 * days if blocks else 0), blocks=days)


def fitted(rows, noise_std=None):
    return GaussianProcess(GRID.factors, GRID.settings, noise_std=noise_std).fit(rows)


def plain_kernel(logarithms):
    """Among all the candidates, from scikit-learn's kernels."""
    *main_effects, rate_a, rate_b, rate_c, interaction, nugget, _ = np.exp(logarithms)
    a, b, c = POINTS.T[..., None]

    def matern(values, rate):
        return kernels.Matern(3**0.5 / rate, nu=1.5)(values)

    alone = [kernels.DotProduct(0)(x - 0.5) + matern(x, 1.5) for x in (a, b)] + [c == c.T]
    product = matern(a, rate_a) * matern(b, rate_b) * np.exp(-rate_c * (c != c.T))
    return np.tensordot(main_effects, alone, 1) + interaction * product + nugget * np.eye(len(a))


def process_at_mode(rows):
    observations = fitted(rows).process.observations
    mode = MarginalPosterior(observations).laplace().mode
    return Process.fitted(observations, at_mode=True), mode.numpy()


def test_the_posterior_is_that_of_scikit_learn():
    rows = some_rows()
    process, mode = process_at_mode(rows)
    seen = process.observations
    covariance = seen.scale**2 * (plain_kernel(mode) + 100)
    kernel = kernels.PairwiseKernel(
        gamma_bounds="fixed", metric=lambda i, j, gamma: covariance[int(i[0]), int(j[0])]
    )
    measured, counts = np.unique(rows.candidates, return_counts=True)
    means = torch.tensor([rows.rewards[rows.candidates == each].mean() for each in measured])
    noise = seen.scale**2 * np.exp(mode[-1]) * seen.warp.slopes(means).numpy() ** 2 / counts
    reference = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
    reference.fit(measured[:, None], seen.warp.forward(means).numpy() - seen.center)
    mean, expected = reference.predict(np.arange(len(GRID))[:, None], return_cov=True)

    points = torch.from_numpy(POINTS)
    moments = process.moments(points)
    close(moments.means[0], mean + seen.center, 1e-6)
    close(moments.variances[0], expected.diagonal().copy(), 1e-6)
    close(process.covariance(points, points)[0], expected, 1e-6)
    with_fifth = process.covariances_with(points, points[[5]])
    close(with_fifth[0, 0], expected[5], 1e-6)

    shares = covariance[:, measured] @ np.linalg.inv(kernel(measured[:, None]) + np.diag(noise))
    from_noise = shares * noise @ shares.T
    close(moments.from_noise[0], from_noise.diagonal().copy(), 1e-6)
    close(with_fifth[1, 0], from_noise[5], 1e-6)


def test_with_blocks_it_is_universal_kriging_of_the_single_rows():
    rows = some_rows(blocks=3)
    process, mode = process_at_mode(rows)
    unit = process.observations.scale**2
    kernel = unit * plain_kernel(mode)
    cross = kernel[rows.candidates]
    days = np.eye(3)[rows.blocks]
    among = cross[:, rows.candidates] + unit * np.exp(mode[-1]) * np.eye(len(rows))
    system = np.block([[among, days], [days.T, np.zeros((3, 3))]])
    wanted = np.vstack([cross, np.full((3, len(GRID)), 1 / 3)])
    weights = np.linalg.solve(system, wanted)

    moments = process.moments(torch.from_numpy(POINTS))
    close(moments.means[0], rows.rewards @ weights[:-3], 2e-3)
    close(moments.variances[0], kernel.diagonal() - (weights * wanted).sum(0), 2e-3)


def test_the_mode_maximises_the_density_of_the_single_rows():
    rows = some_rows(blocks=3)
    seen = fitted(rows).process.observations
    values = (rows.rewards - seen.block_means.numpy()[rows.blocks]) / seen.scale
    same_day = rows.blocks[:, None] == rows.blocks
    belief = stats.multivariate_normal(*prior(seen.are_ranked))

    def loss(logarithms):
        among = plain_kernel(logarithms)[np.ix_(rows.candidates, rows.candidates)]
        covariance = among + 100 * same_day + np.exp(logarithms[-1]) * np.eye(len(rows))
        return -stats.multivariate_normal(cov=covariance).logpdf(values) - belief.logpdf(logarithms)

    density = MarginalPosterior(seen)
    gradient, _ = density.derivatives(density.at(torch.from_numpy(belief.mean)))
    close(gradient, optimize.approx_fprime(belief.mean, loss, 1e-6), 1e-3)
    mode = density.laplace().mode.numpy()
    assert loss(mode) < optimize.minimize(loss, mode, tol=0.01).fun + 0.05


def test_the_search_for_the_mode_does_not_zigzag(monkeypatch):
    """Full Newton steps cross a valley here, and need over 100 of them."""
    monkeypatch.setattr("torchband._models.gaussian_process.hyperparameters._MOST_STEPS", 10)
    values = [-888, 95, 344, -589, -682, 1163, 329, -924, -392, 1404, 651, -511]
    shares = [729, 1000, 1000, 829, 797, 71, 1000, 718, 902, 71, 500, 857]
    seen = replace(
        fitted(some_rows()).process.observations,
        points=torch.cartesian_prod(torch.linspace(0, 1, 3), torch.linspace(0, 1, 4)).double(),
        are_ranked=torch.tensor([True, True]),
        blocks=torch.zeros(12, dtype=torch.long),
        values=torch.tensor(values).double() / 1000,
        noise_shares=torch.tensor(shares).double() / 1000,
        repeats=27.0,
        squares=14.4076,
    )
    close(MarginalPosterior(seen).laplace().mode[2:4], [0, 1.43], 0.1)


def test_the_components_spread_as_the_hyperparameters_may():
    laplace = MarginalPosterior(fitted(some_rows()).process.observations).laplace()
    points = laplace.spread_points()
    close(points.mean(0), laplace.mode)
    ratios = points.std(0, correction=0) / laplace.covariance.diagonal().sqrt()
    assert 0.75 < ratios.min() <= ratios.max() < 1.25


def test_a_given_noise_is_kept_in_every_component():
    posterior = fitted(some_rows(), noise_std=0.7)
    close(posterior.process.noise_variances, torch.full((8,), 0.49), 1e-6)


def test_pending_asks_narrow_as_results_would():
    posterior = fitted(some_rows())
    pending = torch.zeros(1, len(GRID), dtype=torch.float64)
    pending[0, 7] = 3
    covariance = posterior.covariance(torch.arange(len(GRID)))
    spread = covariance[:, 7, [7]] + posterior.noise_variances[0, :, [7]] / 3
    expected = posterior.variances[0] - covariance[:, 7].square() / spread
    close(posterior.narrowed(pending).variances[0], expected, 1e-7)


def test_the_degrees_of_freedom_are_satterthwaites():
    seen = fitted(some_rows()).process.observations
    process = Process(seen, [Hyperparameters.from_logarithms(torch.zeros(9).double())], 5.0, 1)
    variances, from_noise = seen.scale**2 * torch.tensor([[3, 0.5, 3, 3], [0, 0, 1, 3]]).double()
    degrees = process.degrees_of_freedom(variances, from_noise)
    close(degrees[0], [7, 7 / (0.5 / 2) ** 0.5, 3**2 / (2**2 / 7 + 1**2 / 5), 5], 1e-6)


def test_numbers_are_ranked_between_and_beyond_their_levels():
    settings = np.array([[55, 0.25, 2], [1900, -0.5, 0], [100 + 1e-9, 1, 1]])
    expected = [[0.5, 0.25, 2], [4 / 3, -0.5, 0], [2 / 3, 1, 1]]
    close(coordinates(GRID.factors, settings), expected)


def test_the_warp_squeezes_only_the_poorer_half_and_can_be_undone():
    means = torch.tensor([-1e9, -40.0, 1.0, 2.0, 3.0, 4.0, 5.0], dtype=torch.float64)
    warp = Warp.of(means, noise_std=0.1)
    warped = warp.forward(means)
    assert warped[3:].tolist() == [2, 3, 4, 5]
    assert (warped.diff() > 0).all()
    assert warp.inverse(warped).tolist() == pytest.approx(means.tolist())
    assert float(warped[0]) == pytest.approx(2 - 9 * np.log1p((2 + 1e9) / 9))
