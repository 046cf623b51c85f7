"""Off the CPU: the kernels launched, on meta tensors, and what they compute, on the CPU."""

import weakref

import mpmath
import pytest
import torch
from helpers import close, name
from test_devices import job_for, strict
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

import torchband as tb
from torchband._actions.ball import Ball
from torchband._linalg import triangular
from torchband._linalg.jacobi import jacobi_singular_values
from torchband._linalg.principal_axes import farthest_direction
from torchband._linalg.squaring import farthest_by_squaring
from torchband._simulation import streams
from torchband._simulation.torch_engine import tiling
from torchband._simulation.torch_engine.round import Round
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import LeastSquares


class Launches(TorchDispatchMode):
    """The names of all operations but views."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if not op.is_view and op is not torch.ops.aten._unsafe_view.default:
            self.names.append(op.overloadpacket.__name__)
        return op(*args, **(kwargs or {}))


class PeakMemory(TorchDispatchMode):
    """The most bytes that new tensors hold at once."""

    def __init__(self):
        super().__init__()
        self.alive = weakref.WeakSet()
        self.peak = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.alive.add(result.untyped_storage())
        self.peak = max(self.peak, sum(storage.nbytes() for storage in self.alive))
        return result


def play_a_round(job, watcher):
    source = streams.Streams(job, range(job.trials))
    step = Round(job)
    world, carry = step.begin(source.truth(), source.live())
    _, noise, normals = next(source.rounds(1))
    with strict(), watcher:
        step.play(world, carry, noise[0], normals[0].T)
    return watcher


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tiles_leave_room_for_the_squared_matrices(dtype):
    job = job_for(tb.OFUL(), bandit=tb.LinearBandit(20), dtype=dtype)
    allowed = job.trials * tiling.working_bytes(job)
    assert allowed / 2 < play_a_round(job, PeakMemory()).peak < allowed


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 150), (torch.float64, 235)])
def test_a_round_of_oful_on_the_ball_launches_few_kernels(dtype, limit):
    launches = play_a_round(job_for(tb.OFUL(), bandit=tb.LinearBandit(5), dtype=dtype), Launches())
    assert "bmm" in launches.names
    assert len(launches.names) < limit
    # A factorisation would count once here, and launch many kernels.
    assert {op for op in launches.names if "linalg" in op} == {"linalg_vector_norm"}


def ellipsoids(randn, kind, dim, count=200):
    """Centres and roots, for a radius of 1."""

    def decades(most, *shape):
        return 10 ** (-most * torch.special.ndtr(randn(count, *shape)))

    def sometimes_zero(*shape):
        return randn(count, *shape) > -1

    if kind == "generic":
        lengths = randn(count, dim).exp()
        offsets = randn(count, dim) * (2 * randn(count, 1)).exp()
    elif kind == "graded":
        lengths = (8 * randn(count, dim)).exp()
        offsets = (8 * randn(count, dim)).exp()
    else:
        # Axes tie, and μ meets the longest one's square, exactly or to any number of digits.
        gaps = decades(17, dim) * sometimes_zero(dim)
        gaps[:, 0] = 0
        lengths = (1 - gaps).sqrt()
        unit = normalize(randn(count, dim) * decades(4, dim) * sometimes_zero(dim), dim=-1)
        if kind == "barely hard":
            unit[:, 0] = 0
            unit = normalize(unit, dim=-1) * (1 + randn(count, 1) * decades(16, 1))
        offsets = unit * (gaps + decades(18, 1) * sometimes_zero(1)) / lengths
    left, right = torch.linalg.qr(randn(2, count, dim, dim)).Q
    left[::4] = right[::4] = torch.eye(dim).flip(0).double()
    return (left @ offsets.unsqueeze(-1)).squeeze(-1), left * lengths.unsqueeze(-2) @ right


def reach(x, center, root):
    """The greatest ⟨x, θ⟩ over the ellipsoid."""
    x = normalize(x.double(), dim=-1)
    return (x * center).sum(-1) + (x.unsqueeze(-2) @ root).norm(dim=(-2, -1))


def farthest_distance(center, root):
    """By duality, the least of ‖a‖² + μ + gᵀ(μ − A)⁻¹g over μ > A, found by bisection."""
    left, lengths, _ = torch.linalg.svd(root)
    weights = (lengths * (center.unsqueeze(-2) @ left).squeeze(-2)).square()
    longest = lengths[:, :1].square()
    gaps = longest - lengths.square()
    low = 1e-18 * longest
    high = low + weights.sum(-1, keepdim=True).sqrt()
    for _ in range(70):
        shift = (low * high).sqrt()
        falling = (weights / (shift + gaps).square()).sum(-1, keepdim=True) > 1
        low, high = shift.where(falling, low), high.where(falling, shift)
    return ((center.square() + weights / (high + gaps)).sum(-1) + (longest + high)[:, 0]).sqrt()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-14), (torch.float32, 2e-7)])
@pytest.mark.parametrize("kind", ["generic", "graded", "hard", "barely hard"])
@pytest.mark.parametrize("dim", [1, 2, 5, 12])
def test_squaring_reaches_the_farthest_distance(randn, dim, kind, dtype, tolerance):
    center, root = (part.to(dtype) for part in ellipsoids(randn, kind, dim))
    found = farthest_by_squaring(center, root, torch.ones(len(root), dtype=dtype))
    center, root = center.double(), root.double()
    assert found.dtype == dtype
    close(found.double().norm(dim=-1), torch.ones(len(root)), tolerance)
    share = reach(found, center, root) / farthest_distance(center, root)
    assert (share - 1).abs().max() < tolerance


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-7)])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_squaring_gives_the_cpus_direction_in_any_units(randn, dtype, tolerance, scale):
    center, root = ellipsoids(randn, "generic", 5)
    parts = [part.to(dtype) for part in (center * scale, root, randn(200).exp() * scale)]
    expected = farthest_direction(*(part.double() for part in parts))
    close(farthest_by_squaring(*parts), expected, tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_no_radius_it_is_the_centre_or_else_the_longest_axis(dtype):
    center = torch.tensor([[3.0, 0, -4], [0, 0, 0]], dtype=dtype)
    root = torch.tensor([1.0, 2, 1], dtype=dtype).diag().expand(2, 3, 3)
    found = farthest_by_squaring(center, root, torch.zeros(2, dtype=dtype))
    close(found[0], [0.6, 0, -0.8], 1e-7)
    close(found[1].abs(), [0, 1, 0], 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-14), (torch.float32, 2e-7)])
@pytest.mark.parametrize("noise_std", [0.0, 1.0])
def test_squaring_is_exact_in_every_round_of_oful(monkeypatch, dtype, tolerance, noise_std):
    def optimistic(self, center, root, radius):
        found = farthest_by_squaring(center, root, radius)
        seen.append((found.clone(), center.double(), root.double() * radius[:, None, None]))
        return found

    seen = []
    monkeypatch.setattr(Ball, "optimistic", optimistic)
    bandit = tb.LinearBandit(5, noise_std=noise_std)
    tb.simulate(bandit, tb.OFUL(), rounds=100, trials=10, dtype=dtype, engine="torch")
    found, center, root = map(torch.cat, zip(*seen, strict=True))
    assert len(found) >= 1000
    share = reach(found, center, root) / farthest_distance(center, root)
    assert (share - 1).abs().max() < tolerance


def certificate_launches(rule, arms, trials=1000):
    job = job_for(tb.Uniform(), bandit=tb.LinearBandit(33, arms=arms), stop=rule)
    factor = torch.empty(trials, 33, 33, dtype=torch.float64, device="meta")
    flags = factor.new_empty(trials, dtype=torch.bool)
    evidence = Evidence(
        actions=job.actions,
        rows=factor.new_empty((), dtype=torch.int64),
        noise_std=None,
        scattered=flags,
        ridge_estimate=factor[:, 0],
        fit=LeastSquares(factor, factor[:, 0], factor[:, 0, 0], flags),
        record=None,
    )
    with Launches() as launches:
        rule.certify(evidence)
    return launches.names


@pytest.mark.parametrize(
    ("rule", "arms"),
    [(tb.EstimateWithin(0.1, 0.1), None), (tb.BestAction(0.1, 0.1), torch.eye(33))],
    ids=name,
)
def test_past_32_dimensions_a_certificate_asks_for_no_batched_svd(rule, arms):
    names = certificate_launches(rule, arms)
    assert "atan" in names
    assert not [op for op in names if "svd" in op or "eigh" in op]


@pytest.mark.parametrize("dim", [1, 2, 5, 33, 40])
def test_jacobi_matches_lapack(randn, dim):
    matrix = randn(2, 3, dim, dim) * randn(2, 3, 1, dim).exp()
    matrix[0, 0] = torch.eye(dim)
    matrix[0, 1] = 1
    matrix[1] *= 1e200
    expected = torch.linalg.svdvals(matrix)
    largest = expected[..., :1]
    close(jacobi_singular_values(matrix) / largest, expected / largest, 1e-13)


def test_jacobi_keeps_the_digits_of_every_eigenvalue_whatever_the_units(randn, monkeypatch):
    factor = triangular.triangularize(randn(30, 9) * (8 * randn(9)).exp())
    with mpmath.workdps(60):
        exact = mpmath.svd_r(mpmath.matrix(factor.tolist()), compute_uv=False)
    expected = torch.tensor([float(value) ** 2 for value in exact], dtype=torch.float64)
    monkeypatch.setattr(triangular, "singular_values", jacobi_singular_values)
    close(triangular.eigenvalues(factor) / expected, torch.ones(9), 1e-13)


def test_jacobi_says_when_it_does_not_converge():
    with pytest.raises(RuntimeError, match="did not converge"):
        jacobi_singular_values(torch.full((2, 2), torch.nan))
