"""What a stop rule is given, and what it returns."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._stopping.evidence import Evidence
from torchband._worlds.truth import Truth


class Certificate(NamedTuple):
    answer: Tensor
    accuracy: Tensor
    """(trials,): the smallest ε that the data certify for the answer; infinite if none."""


class Setting(NamedTuple):
    """What is known before any data.

    Attributes:
        actions: the action set.
        noise_std: the noise's sub-Gaussian constant, or None if it is unknown.
        noise: the kind of noise in a simulation, and None in an experiment.
        resolution: how far a vector answer will be rounded.
    """

    actions: ActionSet
    noise_std: float | None
    noise: str | None = None
    resolution: float = 0.0


class StopRule(ABC):
    """A rule for when to stop. Subclass it, set `epsilon`, and write `certify` and `loss`.

    A rule is pure, as a policy is: it reads the evidence of a batch of trials, and keeps nothing.

    Attributes:
        epsilon: a trial stops once its accuracy is at most this.
        bounds: (low, high), to have every reward outside them refused; or None.
        reads_tally: set it to False if the rule never reads `evidence.tally`, which saves time.

    Examples:
        >>> import torch
        >>> import torchband as tb
        >>> class TenEach(tb.StopRule):  # a fixed budget, which promises nothing
        ...     epsilon = 0.0
        ...
        ...     def certify(self, evidence):
        ...         counts, means, _ = evidence.tally
        ...         return means.argmax(-1), torch.where(counts.amin(-1) < 10, torch.inf, 0.0)
        ...
        ...     def loss(self, answer, truth):
        ...         return truth.regret(answer)
        >>> world = tb.TableBandit(torch.eye(2), [0.0, 5.0])
        >>> tb.simulate(world, tb.Uniform(), stop=TenEach(), rounds=100, trials=3).answer
        tensor([1, 1, 1])
    """

    epsilon: float
    bounds: tuple[float, float] | None = None
    reads_tally: bool = True

    @abstractmethod
    def certify(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """Each trial's answer, and its accuracy (trials,): a bound on its loss, or infinity.

        An answer is a vector (trials, d), or an arm's index (trials,).
        """

    @abstractmethod
    def loss(self, answer: Tensor, truth: Truth) -> Tensor:
        """(trials,): what the accuracy bounds, such as `truth.regret(answer)`. For `run.wrong`."""

    def check(self, setting: Setting) -> None:  # noqa: B027  # optional
        """Raise if the rule does not suit the setting."""

    def screen(self, evidence: Evidence) -> Tensor:
        """(trials,): False where `certify` is sure to fail. Worth writing if that is slow."""
        return torch.ones_like(evidence.determined)

    def guess(self, evidence: Evidence) -> Tensor:
        """The answer of a trial that ends with no certificate."""
        return self.certify(evidence)[0]

    def assumes_linear(self, actions: ActionSet) -> bool:
        """If so, an experiment warns when its rows contradict the linear model."""
        return False


def require_rule(stop: StopRule | None) -> None:
    if stop is not None and not isinstance(stop, StopRule):
        raise TypeError(
            "stop must be an instance of a torchband.StopRule, such as BestAction(0.1, 0.05), "
            f"or None, got {stop!r}"
        )


def check_stop(stop: StopRule | None, setting: Setting) -> None:
    require_rule(stop)
    if stop is None:
        return
    checks.non_negative(f"{type(stop).__name__}.epsilon", getattr(stop, "epsilon", None))
    stop.check(setting)


def checked_certificate(rule: StopRule, evidence: Evidence) -> Certificate:
    """`rule.certify`, with what it returns checked."""
    method = f"{type(rule).__name__}.certify"
    result = rule.certify(evidence)
    is_pair = isinstance(result, tuple) and len(result) == 2
    if not is_pair or not all(isinstance(part, Tensor) for part in result):
        raise TypeError(f"{method} must return the tensors (answer, accuracy), got {result!r}")
    answer, accuracy = result
    trials = len(evidence.determined)
    if answer.shape[:1] != (trials,) or accuracy.shape != (trials,):
        raise ValueError(
            f"{method} must return an answer and an accuracy for each of {trials} trials, "
            f"got shapes {tuple(answer.shape)} and {tuple(accuracy.shape)}"
        )
    if not checks.holds(~accuracy.isnan()):
        raise ValueError(f"{method} must return an infinite accuracy where it has none, got NaN")
    return Certificate(answer, accuracy)


def require_within_bounds(rule: StopRule | None, name: str, rewards: Tensor) -> None:
    if rule is None or rule.bounds is None:
        return
    low, high = rule.bounds
    inside = (rewards >= low) & (rewards <= high)
    if not checks.holds(inside):
        raise ValueError(
            f"{name} must lie within the stop rule's bounds ({low:g}, {high:g}), "
            f"got {rewards[~inside][0].item()}"
        )
