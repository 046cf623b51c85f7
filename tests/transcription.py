"""docs/guarantees.md in plain dense NumPy, for one problem. It shares no code with the package.

Rows are x (t, d) and y (t,), and `sigma=None` means that σ is unknown. Names follow the page.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigvalsh, inv, matrix_rank, norm, slogdet, solve
from scipy.linalg import orth, qr
from scipy.special import lambertw


class Region(NamedTuple):
    """{θ : (θ − centre)ᵀ shape (θ − centre) ≤ squared_radius}."""

    centre: np.ndarray
    shape: np.ndarray
    squared_radius: float


class Certificate(NamedTuple):
    answer: np.ndarray | int | None
    accuracy: float


NOTHING = Certificate(None, math.inf)


def level(G, P, delta):
    """Λ(P, δ)."""
    return slogdet(np.eye(len(G)) + solve(P, G))[1] + 2 * math.log(1 / delta)


def least_squares(x, y):
    return solve(x.T @ x, x.T @ y)


def set_a(x, y, W0, sigma, S, delta):
    G = x.T @ x
    squared_radius = sigma**2 * level(G, W0, delta) + eigvalsh(W0).max() * S**2
    return Region(solve(W0 + G, x.T @ y), W0 + G, squared_radius)


def paper_set(x, y, W0, sigma, S, delta):
    G = x.T @ x
    radius = sigma * math.sqrt(level(G, W0, delta)) + math.sqrt(eigvalsh(W0).max()) * S
    return Region(solve(W0 + G, x.T @ y), W0 + G, radius**2)


def set_b(x, y, P, sigma, delta):
    """b − Gθ = G(c − θ), so the shape about c is G(G + P)⁻¹G."""
    G = x.T @ x
    return Region(least_squares(x, y), G @ inv(G + P) @ G, sigma**2 * level(G, P, delta))


def set_c(x, y, P, delta):
    return set_b(x, y, P, sigma_bar(x, y, P, delta), 0.9 * delta)


def sigma_bar(x, y, P, delta):
    G = x.T @ x
    penalty = 2 * math.log(16 / (0.09 * delta))
    lambdas = [2.0**power for power in range(-11, 5)]
    f = max((len(y) * math.log(1 + lam) - penalty) / lam for lam in lambdas)
    g = np.linalg.eigvals(solve(P, G)).real.min()
    q = (1 + 1 / g) * level(G, P, 0.01 * delta)
    rss = norm(y - x @ least_squares(x, y)) ** 2
    return math.sqrt(rss / (f - q)) if f > q else math.inf


def subgaussian_constant(residuals, noise_std):
    """Half the range of the residuals, once they are scaled to `noise_std`."""
    return np.ptp(residuals) / 2 * noise_std / np.std(residuals)


def k(d, delta):
    """d(1 + 1/m), where m > 0 solves m = log(1 + m) + 2 log(1/δ)/d."""
    m = -lambertw(-(delta ** (2 / d)) / math.e, -1).real - 1
    return d * (1 + 1 / m)


def squared_radius(x, sigma, delta, squared_target):
    """r², with ρ tuned to r*²."""
    G = x.T @ x
    d = len(G)
    g = eigvalsh(G).min()
    rho = k(d, delta) * sigma**2 / squared_target
    return sigma**2 * level(G, rho * np.eye(d), delta) * (g + rho) / g**2


def worst_regret(r, c):
    """The most that ‖θ‖ − ⟨c/‖c‖, θ⟩ reaches within r of c."""
    return r**2 / (2 * norm(c)) if r <= 2 * norm(c) else 2 * (r - norm(c))


def arm_coordinates(arms):
    """(d, rank): takes actions to coordinates in which a basis of arms is orthonormal.

    The basis is picked by pivoted QR, after whitening the arms.
    """
    whitened = orth(arms)
    order = qr(whitened.T, pivoting=True)[2]
    return np.linalg.pinv(arms[order[: whitened.shape[1]]])


def estimate_within(x, y, sigma, epsilon, delta):
    return Certificate(least_squares(x, y), squared_radius(x, sigma, delta, epsilon))


def best_on_ball(x, y, sigma, epsilon, delta):
    c = least_squares(x, y)
    r = math.sqrt(squared_radius(x, sigma, delta, sigma * epsilon + epsilon**2 / 4))
    return Certificate(c / norm(c), worst_regret(r, c))


def best_arm(x, y, sigma, delta, arms):
    """For x and arms in `arm_coordinates`. The leader's own z = 0 keeps the result at least 0."""
    G = x.T @ x
    c = least_squares(x, y)
    leader = int(np.argmax(arms @ c))
    z = arms - arms[leader]
    bounds = []
    for rho in (4, 64, 1024):
        P = rho * np.eye(len(G))
        spread = np.diag(z @ (inv(G) + inv(G) @ P @ inv(G)) @ z.T)
        bounds.append(z @ c + sigma * np.sqrt(level(G, P, delta / 3) * spread))
    return Certificate(leader, np.min(bounds, axis=0).max())


def certificate(rule, x, y, sigma, arms=None):
    """What `EstimateWithin` or `BestAction` makes of the rows."""
    coordinates = np.eye(x.shape[1]) if arms is None else arm_coordinates(arms)
    features = x @ coordinates
    rank = features.shape[1]
    if matrix_rank(features) < rank:
        return NOTHING
    delta = rule.delta
    if sigma is None:
        sigma = sigma_bar(features, y, np.eye(rank), delta)
        delta = 0.9 * delta
    if sigma == math.inf:
        return NOTHING
    if type(rule).__name__ == "EstimateWithin":
        return estimate_within(x, y, sigma, rule.epsilon, delta)
    if arms is None:
        return best_on_ball(x, y, sigma, rule.epsilon, delta)
    return best_arm(features, y, sigma, delta, arms @ coordinates)


def check_rounds(rank, budget):
    """When `simulate` asks: steps of ⌊√t⌋, cut to whole blocks, and at least one block."""
    last = budget - budget % rank
    t = 0
    while t < last:
        blocks = max(1, math.isqrt(t) // rank)
        t = min(t + blocks * rank, last)
        yield t
