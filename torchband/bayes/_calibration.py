"""How often credible and confidence sets hold θ when a policy chooses the data."""

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from torchband._base import checks
from torchband._base.random import seeded_generator
from torchband._estimation.regularizer import Regularizer
from torchband._estimation.thresholds import mixture_radius
from torchband._linalg.batched import full_precision
from torchband._linalg.triangular import inverse
from torchband._policies.protocol import Policy
from torchband._simulation.job import Job
from torchband._simulation.request import checked_job
from torchband._simulation.streams import Streams
from torchband._simulation.torch_engine.round import Round
from torchband._worlds.linear import LinearBandit

_PRIOR_STREAM = -1  # the simulation's own streams count up from 0
_SPECTRUM_TRIALS, _SPECTRUM_POINTS = 256, 48


@dataclass(frozen=True, eq=False, kw_only=True)
class Calibration:
    """Shares of trials in which a set held θ. Entry i is after round i + 1.

    Attributes:
        credible: (rounds,), the credible ellipsoid, at that round.
        credible_throughout: (rounds,), the same at every round so far.
        confidence: (rounds,), the anytime set with each trial's ‖θ‖ as its bound, at that round.
        confidence_throughout: (rounds,), the same at every round so far.
        eigenvalue_rounds: (m,), log-spaced round numbers.
        eigenvalues: (m, d), those of the posterior covariance, largest first; each the median
            over up to 256 trials.
        delta: both sets are at level 1 − δ.

    Examples:
        >>> import torchband as tb
        >>> study = tb.bayes.calibration(tb.Uniform(), dim=2, rounds=20, trials=500)
        >>> bool(study.credible_throughout[-1] < 0.95 < study.confidence_throughout[-1])
        True
    """

    credible: Tensor
    credible_throughout: Tensor
    confidence: Tensor
    confidence_throughout: Tensor
    eigenvalue_rounds: Tensor
    eigenvalues: Tensor
    delta: float


def calibration(
    policy: Policy,
    *,
    dim: int | None = None,
    theta: checks.ArrayLike | None = None,
    arms: checks.ArrayLike | None = None,
    rounds: int = 1000,
    trials: int = 4000,
    noise_std: float = 1.0,
    regularizer: checks.ArrayLike = 1.0,
    delta: float = 0.05,
    seed: int = 0,
    device: checks.Device = "cpu",
) -> Calibration:
    """Simulate `policy` with Gaussian noise of known size, and check both sets at every round.

    Args:
        policy: chooses each round's action.
        dim: the number of features, if neither `theta` nor `arms` gives it.
        theta: (d,) or (trials, d). With None, each trial draws θ from the prior N(0, σ²W₀⁻¹).
        arms: (K, d), or None for the unit ball.
        rounds: how many each trial plays.
        trials: how many are played at once.
        noise_std: σ.
        regularizer: W₀, as for `Ridge`.
        delta: both sets are at level 1 − δ.
        seed: for θ, the noise and the policy.
        device: where to simulate.

    Returns:
        The share of trials in which each set held θ, round by round.

    Examples:
        >>> import torchband as tb
        >>> study = tb.bayes.calibration(tb.Thompson(), dim=2, rounds=20, trials=2000)
        >>> round(study.credible[-1].item(), 2)
        0.9...
    """
    noise_std, delta = checks.positive("noise_std", noise_std), checks.probability("delta", delta)
    if theta is None:
        dim = LinearBandit(dim, arms=arms).dim
        prior = Regularizer.parse(regularizer, dim)
        prior.require_definite("to draw θ from the prior")
        normals = prior.matrix.new_empty(checks.integer("trials", trials), dim)
        normals.normal_(generator=seeded_generator(seed, _PRIOR_STREAM, normals.device))
        theta = noise_std * normals @ inverse(prior.factor).T
    job = checked_job(
        bandit=LinearBandit(dim, theta=theta, arms=arms, noise_std=noise_std),
        policy=policy,
        rounds=rounds,
        trials=trials,
        regularizer=regularizer,
        seed=seed,
        device=device,
        dtype=torch.float64,
    )
    with torch.no_grad(), full_precision(job.device):
        return _study(job, noise_std, delta)


def _study(job: Job, noise_std: float, delta: float) -> Calibration:
    streams = Streams(job, range(job.trials))
    step = Round(job, whole_fit=True)
    world, carry = step.begin(streams.truth(), streams.live())
    theta = world.theta
    bias = job.regularizer.largest_eigenvalue**0.5 * theta.norm(dim=-1)
    credible = noise_std**2 * stats.chi2.isf(delta, job.actions.dim)
    # The ridge objective at θ exceeds its minimum by exactly ‖θ − θ̂‖²_W.
    objective = (theta @ job.regularizer.factor.to(theta).T).square().sum(-1)
    marks = torch.logspace(0, 1, _SPECTRUM_POINTS, base=job.rounds).round().long().unique().tolist()
    always = theta.new_ones(2, job.trials, dtype=torch.bool)
    shares = []
    spectra = []
    for start, noise, normals in streams.rounds(stride=8):
        for played, (eta, draws) in enumerate(zip(noise, normals.mT, strict=True), start + 1):
            carry, _ = step.play(world, carry, eta, draws)
            objective += eta.square()
            distance = objective - carry.fit.objective
            anytime = mixture_radius(carry.fit.log_det, noise_std, delta, bias).square()
            inside = torch.stack([distance <= credible, distance <= anytime])
            always &= inside
            shares.append(torch.cat([inside, always]).double().mean(-1))
            if played in marks:
                deviations = noise_std * torch.linalg.svdvals(carry.fit.root[:_SPECTRUM_TRIALS])
                spectra.append(deviations.square().median(0).values)
    columns = torch.stack(shares).T
    return Calibration(
        credible=columns[0],
        confidence=columns[1],
        credible_throughout=columns[2],
        confidence_throughout=columns[3],
        eigenvalue_rounds=torch.tensor(marks, device=job.device),
        eigenvalues=torch.stack(spectra),
        delta=delta,
    )
