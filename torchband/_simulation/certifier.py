"""Asks the stop rule for certificates, on either engine, and remembers who stopped."""

import torch
from torch import Tensor

from torchband._actions.arms import as_fixed_arms
from torchband._estimation.tally import Tally
from torchband._models.record import ArmRecord
from torchband._simulation.job import Job
from torchband._simulation.protocol import Outcome
from torchband._stopping.evidence import Evidence
from torchband._stopping.least_squares import Moments
from torchband._stopping.protocol import StopRule, checked_certificate


class Certifier:
    """Serves one tile. `places` gives the index in the tile of each trial of the evidence."""

    def __init__(self, job: Job, rule: StopRule, theta: Tensor) -> None:
        self._rule = rule
        self._stop_time = theta.new_zeros(len(theta), dtype=torch.int64)
        self._error = torch.zeros_like(theta)
        self._regret = theta.new_zeros(len(theta), dtype=torch.float64)
        self._answer = blank_answers(job, rule, len(theta))

    def certify(self, evidence: Evidence, places: Tensor, error: Tensor, regret: Tensor) -> Tensor:
        """Stop the trials that the rule certifies, and return which those are."""
        answer, accuracy = checked_certificate(self._rule, evidence)
        certified = accuracy <= self._rule.epsilon
        self._keep(places[certified], answer[certified], error[certified], regret[certified])
        self._stop_time[places[certified]] = evidence.rows
        return certified

    def give_up(self, evidence: Evidence, places: Tensor, error: Tensor, regret: Tensor) -> None:
        """End trials that have reached their budget."""
        self._keep(places, self._rule.guess(evidence), error, regret)

    def outcome(self, pulls: Tensor | None = None) -> Outcome:
        return Outcome(self._error, self._regret, self._stop_time, self._answer, pulls)

    def _keep(self, places: Tensor, answer: Tensor, error: Tensor, regret: Tensor) -> None:
        self._answer[places] = answer.to(self._answer.dtype)
        self._error[places] = error
        self._regret[places] = regret


def blank_answers(job: Job, rule: StopRule, count: int) -> Tensor:
    """Zeros with the shape and type of the rule's answers, learnt from its guess on no data."""
    answer = rule.guess(_no_evidence(job))
    dtype = job.dtype if answer.is_floating_point() else answer.dtype
    return answer.new_zeros(count, *answer.shape[1:], dtype=dtype)


def _no_evidence(job: Job) -> Evidence:
    actions = job.actions
    origin = torch.zeros(1, actions.dim, dtype=torch.float64, device=job.device)
    rows = origin.new_zeros((), dtype=torch.int64)
    scattered = origin.new_zeros(1, dtype=torch.bool)
    moments = Moments.zeros(origin, actions.basis.rank, orthonormal=True)
    record = None
    arms = as_fixed_arms(actions)
    if job.keeps_tally and arms is not None:
        record = ArmRecord(
            arms=arms,
            tally=Tally.zeros(1, actions.arm_count, job.device),
            noise_std=job.noise_std,
            scattered=scattered,
        )
    return Evidence(
        actions=actions,
        rows=rows,
        noise_std=job.noise_std,
        scattered=scattered,
        ridge_estimate=origin,
        fit=moments.least_squares(actions.basis.coordinates(origin), rows, rounding=0.0),
        record=record,
    )
