"""Screens a tile in the kernel at each check, and hands the trials that pass to the certifier."""

import numpy as np
import torch
from torch import Tensor

from torchband._actions.arms import as_fixed_arms
from torchband._simulation.certifier import Certifier
from torchband._simulation.fused import screen
from torchband._simulation.fused.layout import blank, distinct_arms, grouped, ungrouped
from torchband._simulation.fused.state import Check, Screen, Trials
from torchband._simulation.job import Job
from torchband._simulation.protocol import Outcome
from torchband._stopping.confidence_rule import ConfidenceRule
from torchband._stopping.evidence import Evidence
from torchband._stopping.gate import RivalGate, energy_floor, gate_for
from torchband._stopping.least_squares import Moments, pivot_rounding


class Screening:
    """What the checks of all a job's tiles share."""

    def __init__(self, job: Job, rule: ConfidenceRule) -> None:
        self.job = job
        self.rule = rule
        self.rounds = sorted(job.check_rounds)
        self.gate = gate_for(rule, job.actions, noise_known=job.noise_std is not None)
        self.kernel = screen.by_rivals if isinstance(self.gate, RivalGate) else screen.by_radius
        floors = energy_floor(rule, torch.tensor(self.rounds, device="cpu"))
        self.energy_floors = dict(zip(self.rounds, floors.tolist(), strict=True))
        self._features = np.zeros((0, 0))
        self._basis = np.zeros((0, 0))
        arms = as_fixed_arms(job.actions)
        if arms is not None:
            self._features = arms.features.numpy()[np.unique(distinct_arms(arms))]
            self._basis = arms.basis.matrix.contiguous().numpy()

    def workspace(self) -> Screen:
        job = self.job
        rank = job.actions.basis.rank
        return Screen(
            noise_std=-1.0 if job.noise_std is None else job.noise_std,
            basis=self._basis,
            features=self._features,
            factor=blank(0 if job.isotropic else rank, rank),
            reciprocals=blank(rank),
            spectrum=blank(rank),
            estimate=blank(rank),
            leader=blank(1),
            leader_features=blank(rank),
            difference=blank(rank),
            solved=blank(rank),
            levels=blank(len(self.gate.rhos) if isinstance(self.gate, RivalGate) else 0),
        )


class FusedStopChecks:
    def __init__(self, screening: Screening, theta: Tensor) -> None:
        self._screening = screening
        self._job = screening.job
        self._workspace = screening.workspace()
        self._certifier = Certifier(screening.job, screening.rule, theta)
        self._truth = self._job.actions.basis.coordinates(theta)
        self._grouped_truth = grouped(self._truth)

    def prepare(self, trials: Trials) -> None:
        screening = self._screening
        screening.kernel.prepare(screening.gate, self._workspace, self._at(trials, 0, 0.0))

    def check(self, trials: Trials, rounds: int) -> None:
        """Clear `trials.live` where the rule certifies."""
        screening = self._screening
        check = self._at(trials, rounds, screening.energy_floors[rounds])
        screening.kernel(screening.gate, self._workspace, check)
        lanes = np.flatnonzero(check.passing)
        if len(lanes):
            evidence = self._evidence(trials, lanes, rounds)
            certified = self._certifier.certify(evidence, *_endings(trials, lanes))
            trials.live.flat[lanes[certified.numpy()]] = 0

    def follow(self, trials: Trials) -> None:
        """Regroup θ as the trials have been regrouped."""
        self._grouped_truth = grouped(self._truth[trials.place.ravel()])

    def outcome(self, trials: Trials, pulls: Tensor | None) -> Outcome:
        lanes = np.flatnonzero(trials.live)
        if len(lanes):
            evidence = self._evidence(trials, lanes, self._job.rounds)
            self._certifier.give_up(evidence, *_endings(trials, lanes))
        return self._certifier.outcome(pulls)

    def _at(self, trials: Trials, rounds: int, floor: float) -> Check:
        passing = trials.live.astype(np.float64)
        return Check(rounds, floor, trials.moments, self._grouped_truth, passing)

    def _evidence(self, trials: Trials, lanes: np.ndarray, rounds: int) -> Evidence:
        job = self._job
        gram, score, energy = (ungrouped(part, lanes) for part in trials.moments)
        moments = Moments(gram, score, energy[:, 0])
        truth = ungrouped(self._grouped_truth, lanes)
        rows = torch.tensor(rounds, device="cpu")
        scattered = torch.ones_like(truth[:, 0], dtype=torch.bool)
        if job.watches_rewards:
            seen = trials.reward_range
            scattered = ungrouped(seen.high, lanes) > ungrouped(seen.low, lanes)
        estimate = ungrouped(trials.theta, lanes) + ungrouped(trials.fit.error, lanes)
        rounding = pivot_rounding(job.dtype, job.actions.basis.rank)
        return Evidence(
            actions=job.actions,
            rows=rows,
            noise_std=job.noise_std,
            scattered=scattered,
            ridge_estimate=estimate.double(),
            fit=moments.least_squares(truth, rows, rounding),
        )


def _endings(trials: Trials, lanes: np.ndarray) -> list[Tensor]:
    """The place in the tile, the error and the cumulative regret of the trials in `lanes`."""
    return [ungrouped(part, lanes) for part in (trials.place, trials.fit.error, trials.regret)]
