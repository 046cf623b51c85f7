import numba
import pytest
import torch
from helpers import BALL_POLICIES, Alternating, close, name
from scipy.optimize import minimize

import torchband as tb
from torchband._linalg.principal_axes import NEWTON_STEPS, farthest_direction
from torchband._simulation.fused import lanes, linalg, state


def ellipsoids(randn, dim):
    """64 centres and roots, a quarter each: generic, centred, isotropic and the hard case."""
    rotation = torch.linalg.qr(randn(64, dim, dim)).Q
    lengths = randn(64, dim).exp().sort(descending=True).values
    offsets = randn(64, dim) * (2 * randn(64, 1)).exp()
    offsets[16:32], lengths[28:48], offsets[48:, 0] = 0, 1, 0
    offsets[56:, 0] = 1e-5
    return (rotation @ offsets.unsqueeze(-1)).squeeze(-1), rotation * lengths.unsqueeze(-2)


def value(x, center, root):
    return (x * center).sum(-1) + (x.unsqueeze(-2) @ root).norm(dim=(-2, -1))


@numba.njit(**lanes.OPTIONS)
def lanes_kernel(vector, columns, work, eps, tiny):
    x, axes = lanes.as_lanes(vector), lanes.as_lanes(columns)
    linalg.farthest_direction(x, axes, lanes.like(x[0], 1), work, eps, tiny)
    linalg.normalize(x, eps, tiny)


def on_lanes(center, root, radius):
    vector, columns = center.T.contiguous().clone(), root.permute(2, 1, 0).contiguous().clone()
    scratch, limits = vector.new_zeros(4, *vector.shape), torch.finfo(center.dtype)
    work = state.Secular(*scratch.numpy(), NEWTON_STEPS[center.dtype])
    lanes_kernel(vector.numpy(), columns.numpy(), work, limits.eps, limits.tiny)
    return vector.T


@pytest.mark.parametrize("solver", [farthest_direction, on_lanes])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 3e-6)])
@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_farthest_point_beats_brute_force(randn, solver, dtype, tolerance, dim):
    center, root = ellipsoids(randn, dim)
    found = solver(center.to(dtype), root.to(dtype), torch.ones(64, dtype=dtype)).double()
    close(found.norm(dim=-1), torch.ones(64), tolerance)
    guesses = torch.nn.functional.normalize(randn(200, 64, dim), dim=-1)
    for _ in range(100):  # each step can only raise a convex objective
        spread = torch.nn.functional.normalize(torch.einsum("gti,tij->gtj", guesses, root), dim=-1)
        point = center + torch.einsum("tij,gtj->gti", root, spread)
        guesses = torch.nn.functional.normalize(point, dim=-1)
    assert (
        value(found, center, root) >= value(guesses, center, root).amax(0) * (1 - tolerance)
    ).all()


def test_oful_plays_the_farthest_point_of_the_papers_set(randn):
    experiment = tb.Experiment(tb.OFUL(0.1, 2.0), dim=3, noise_std=0.5, regularizer=4.0)
    experiment.tell(randn(20, 3), randn(20))
    region = experiment.ridge.confidence_set(noise_std=0.5, delta=0.1, norm_bound=2, method="paper")

    def loss(x):
        return -float(region.upper_bound(x / (x @ x) ** 0.5))

    best = min(minimize(loss, start.numpy()).fun for start in randn(4, 3))
    assert loss(experiment.ask()) == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_orthogonal_blocks_are_orthonormal_and_start_along_the_estimate(randn, dim):
    experiment, theta = tb.Experiment(tb.Orthogonal(), dim=dim), randn(dim)
    for block in range(5):
        estimate, actions = experiment.estimate, []
        for _ in range(dim):
            actions.append(experiment.ask())
            experiment.tell(actions[-1], actions[-1] @ theta + randn())
        basis = torch.stack(actions)
        close(basis @ basis.T, torch.eye(dim))
        close(*((basis[0], estimate / estimate.norm()) if block else (basis, torch.eye(dim))))


def test_greedy_opens_with_the_standard_basis():
    experiment = tb.Experiment(tb.GreedyOFU(), dim=2)
    close(experiment.ask(2), torch.eye(2))
    experiment.tell(torch.eye(2), [3, -4])
    close(experiment.ask(), [0.6, -0.8])


def test_thompson_draws_from_the_current_posterior():
    class Recorded:
        def best(self, theta):
            return theta

    class Draws(tb.Thompson):
        def act(self, state, context):
            normals = torch.tensor([[1.0]], dtype=torch.float64)
            one_sd = tb.Context(**{**vars(context), "actions": Recorded(), "normals": normals})
            return super().act(state, one_sd)

    experiment = tb.Experiment(Draws(), dim=1, noise_std=1.0)
    close(experiment.ask() ** 2, [1.0])
    experiment.tell([[1.0]] * 99, [0.0] * 99)
    close(experiment.ask() ** 2, [0.01])


@pytest.mark.parametrize("policy", [*BALL_POLICIES, Alternating()], ids=name)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_contract_every_action_is_a_unit_vector(device, policy, dtype):
    class Watched(tb.Policy):
        draws, init = staticmethod(policy.draws), staticmethod(policy.init)

        def act(self, state, context):
            action, state = policy.act(state, context)
            worst.append((action.double().norm(dim=-1) - 1).abs().max().item())
            return action, state

    worst = []
    for bandit in (tb.LinearBandit(4), tb.LinearBandit(theta=[0, 0, 0], noise_std=0)):
        tb.simulate(bandit, Watched(), rounds=20, trials=50, dtype=dtype, device=device)
    assert max(worst) <= 8 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda c: (2 * c.actions.best(c.estimate), {}), "norm at most 1, got norm 2"),
        (lambda c: (c.estimate / 0, {}), "finite actions"),
        (lambda c: (c.estimate[0], {}), "must choose vectors of shape"),
        (lambda c: c.estimate, r"must return \(choice, state\)"),
        (lambda c: (c.estimate, {"step": 1}), "dict of tensors"),
    ],
)
def test_a_faulty_policy_is_named(act, message):
    class Faulty(tb.Policy):
        def act(self, state, context):
            return act(context)

    with pytest.raises((ValueError, TypeError), match=f"Faulty.act.*{message}"):
        tb.simulate(tb.LinearBandit(2), Faulty(), rounds=3, trials=2)
    with pytest.raises((ValueError, TypeError), match=f"Faulty.act.*{message}"):
        tb.Experiment(Faulty(), dim=2).ask()
