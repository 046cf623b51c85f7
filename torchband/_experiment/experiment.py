"""Ask what to measure, tell what was measured, and learn when to stop."""

import copy
import os
import warnings
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchband import _checks, _frames
from torchband._actions.builtin import action_set
from torchband._actions.protocol import ActionSet
from torchband._estimation.ridge import Ridge, name_features
from torchband._experiment import catalogue, formats, storage, watch
from torchband._experiment.context import Contexts
from torchband._experiment.log import Log
from torchband._experiment.pending import NO_ARM
from torchband._policies.protocol import (
    Policy,
    State,
    check_policy,
    checked_act,
    needs_tally,
    require_inside_ball,
)
from torchband._stopping.protocol import (
    Certificate,
    Setting,
    StopRule,
    check_stop,
    checked_certificate,
    require_within_bounds,
)
from torchband._warnings import MisfitWarning

if TYPE_CHECKING:
    from torchband._experiment.arm_posterior import ArmPosterior

_CPU = torch.device("cpu")


class Experiment:
    """One real experiment, in float64 on the CPU, on the policies and rules of `simulate`.

    Rewards may come late, in any order, and for actions other than those asked for. The
    guarantee only needs that when a reward is told does not depend on its noise.

    Args:
        policy: how actions are chosen.
        dim: d, for the unit ball. It may be left out when `arms` is given.
        arms: (K, d), or None for the unit ball. A frame's column names are kept.
        noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of unknown size.
            Rewards that are all 0 or 1 then take 1/2.
        regularizer: W₀, positive definite. It shapes `estimate`, and never the certificate.
        stop: the stop rule, asked after every `tell`.
        seed: for the policy's random numbers.
    """

    def __init__(
        self,
        policy: Policy,
        *,
        dim: int | None = None,
        arms: _checks.ArrayLike | None = None,
        noise_std: float | None = None,
        regularizer: _checks.ArrayLike = 1.0,
        stop: StopRule | None = None,
        seed: int = 0,
    ) -> None:
        if dim is None and arms is None:
            raise ValueError("dim must be given when arms is not, got None")
        dim = None if dim is None else _checks.integer("dim", dim)
        self._arms = None if arms is None else _checks.arm_matrix(arms, dim).cpu()
        self._actions = action_set(dim or 0, self._arms, _CPU)
        if noise_std is not None:
            noise_std = _checks.non_negative("noise_std", noise_std)
        check_policy(policy, self._actions.dim)
        check_stop(stop, Setting(self._actions, noise_std))
        self._policy = policy
        self._stop = stop
        self._seed = _checks.integer("seed", seed, minimum=0)
        names = _frames.column_names(arms)
        ridge = Ridge(self._actions.dim, regularizer, feature_names=names, device=_CPU)
        self._log = Log(self._actions, ridge, noise_std, keeps_record=needs_tally(policy, stop))
        self._contexts = Contexts(self._log, policy, stop, self._seed)
        self._asks = 0
        self._last_arms: Tensor | None = None
        self._warned: list[str] = []
        # Without arms, the action set is not known before the first ask.
        self._policy_state: State | None = None
        if arms is not None:
            first_context = self._contexts.for_ask(0, self._actions, self._log.pending)
            self._policy_state = policy.init(first_context)
        self._certificate: Certificate | None = None
        self._review()

    @torch.no_grad()
    def ask(self, n: int | None = None, *, arms: _checks.ArrayLike | None = None) -> Tensor:
        """The next action (d,), or the next n actions (n, d).

        Args:
            n: how many. Each takes account of those that still wait for a reward.
            arms: (K, d), to choose among for this ask only. A stop rule still speaks of the
                experiment's own action set.
        """
        count = 1 if n is None else _checks.integer("n", n)
        actions = self._offered(arms)
        state = self._policy_state
        pending = self._log.pending
        choices = []
        for number in range(self._asks, self._asks + count):
            context = self._contexts.for_ask(number, actions, pending)
            state = self._policy.init(context) if state is None else state
            choice, state = checked_act(self._policy, state, context)
            if not actions.arm_count:
                require_inside_ball(self._policy, choice.square().sum(-1))
            is_own_arm = actions.arm_count and actions is self._actions
            pending = pending.with_ask(
                actions.vector(choice), int(choice) if is_own_arm else NO_ARM
            )
            choices.append(choice)
        chosen = torch.cat(choices)
        self._policy_state = state
        self._log.pending = pending
        self._asks += count
        self._last_arms = None
        if actions.arm_count:
            self._last_arms = chosen[0] if n is None else chosen
        vectors = actions.vector(chosen)
        return vectors[0] if n is None else vectors

    def tell(
        self, x: _checks.ArrayLike, y: _checks.ArrayLike, *, arm: _checks.ArrayLike | None = None
    ) -> None:
        """Record the reward y of the action x (d,), or rewards (n,) of actions (n, d).

        Each row settles the nearest pending ask, if there is one. A refused call changes nothing.

        Args:
            x: the actions. A frame's columns are matched by name.
            y: their rewards.
            arm: which arm each row is, or -1 for none; it then settles only an ask for that arm.
                Needed only to tell apart arms with equal features.
        """
        rows = self._actions_from("x", x)
        rewards = _checks.real_tensor("y", y, dtype=torch.float64, device=_CPU).detach()
        if rows.shape[-1:] == (self._actions.dim,):
            self._require_in_span("x", rows)
        require_within_bounds(self._stop, "y", rewards)
        self._log.add(rows, rewards, arm)
        name_features(self._log.ridge, x)
        self._review()
        # Last, so that a warning which is raised as an error loses nothing.
        for kind, message in watch.new_concerns(self._log, self._stop, self._warned).items():
            self._warned.append(kind)
            warnings.warn(message, MisfitWarning, stacklevel=2)

    def cancel(
        self, x: _checks.ArrayLike | None = None, *, arm: _checks.ArrayLike | None = None
    ) -> None:
        """Give up the pending asks nearest to x (d,) or (n, d), or those for `arm`, or all.

        An ask that is neither told nor cancelled goes on steering the policy away from itself.
        """
        log = self._log
        dim = self._actions.dim
        if arm is not None:
            if x is not None:
                raise ValueError("cancel takes x or arm, got both")
            log.pending = log.pending.without_arms(
                log.required_ledger().checked_indices(arm).tolist()
            )
            return
        rows = log.pending.vectors if x is None else self._actions_from("x", x)
        if rows.ndim > 2 or rows.shape[-1:] != (dim,):
            raise ValueError(f"x must have shape ({dim},) or (n, {dim}), got {tuple(rows.shape)}")
        log.pending = log.pending.without_nearest(rows.reshape(-1, dim))

    @property
    def done(self) -> bool:
        """Whether the stop rule has certified `answer`. Once true, it stays true."""
        if self._stop is None or self._certificate is None:
            return False
        return float(self._certificate.accuracy) <= self._stop.epsilon

    @property
    def answer(self) -> Tensor | int:
        """The stop rule's answer so far: a vector (d,), or an arm's index. See `accuracy`."""
        answer = self._required_certificate("answer").answer[0]
        return answer.clone() if answer.is_floating_point() else int(answer)

    @property
    def accuracy(self) -> float:
        """The smallest ε that is certified for `answer` so far; infinite while there is none."""
        return float(self._required_certificate("accuracy").accuracy)

    @property
    def estimate(self) -> Tensor:
        """(d,): the ridge estimate. Certificates are about `answer`, not about this."""
        return self._log.ridge.estimate

    @property
    def count(self) -> int:
        """The number of rewards told."""
        return int(self._log.ridge.count)

    @property
    def pending(self) -> Tensor:
        """(n, d): the actions that were asked for and have no reward yet."""
        return self._log.pending.vectors.clone()

    @property
    def arm(self) -> int | list[int] | None:
        """Which arm the last `ask` chose: a list after `ask(n)`, and None on the unit ball."""
        return None if self._last_arms is None else self._last_arms.tolist()

    @property
    def noise_std(self) -> float | None:
        """As given."""
        return self._log.given_noise_std

    @property
    def ridge(self) -> Ridge:
        """A copy of the estimator."""
        return copy.deepcopy(self._log.ridge)

    def arm_estimates(self, arms: _checks.ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Each arm's ridge prediction and width √(xᵀW⁻¹x), both (K,). Width is in units of σ."""
        if arms is None and self._arms is None:
            raise ValueError("arms must be given for an experiment on the unit ball, got None")
        rows = self._arms if arms is None else self._arms_from(arms)
        return self._log.ridge(rows), self._log.ridge.width(rows)

    def arm_posterior(self, level: float = 0.95) -> "ArmPosterior":
        """Each arm's `mean`, `low`, `high`, `chance_best` and `count`, all (K,).

        They are from the posterior of `ProbablyBest`, with its defaults under any other rule.
        The interval from `low` to `high` holds the arm's mean with posterior probability `level`.
        """
        from torchband._experiment.arm_posterior import summarize_arms  # imports SciPy
        from torchband._stopping.probably_best import model_of

        level = _checks.probability("level", level)
        record = self._log.record()
        if record is None:
            raise ValueError(
                "arm_posterior needs arms, and TopTwo or a rule that reads their tally, such as "
                f"ProbablyBest, got {type(self._policy).__name__} and {self._stop}"
            )
        return summarize_arms(record, model_of(self._stop), level, self._seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        storage.write(path, self._content(), formats.EXPERIMENT)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        policy: Policy | None = None,
        stop: StopRule | None = None,
    ) -> Self:
        """Resume a saved experiment. Pass `policy` or `stop` again if it was your own."""
        content = formats.upgraded(*storage.read(path, formats.EXPERIMENT))
        return cls._from_content(content, policy, stop)

    def __repr__(self) -> str:
        status = "" if self._stop is None else f", accuracy={self.accuracy:.3g}, done={self.done}"
        return f"Experiment({type(self._policy).__name__}, count={self.count}{status})"

    def _content(self) -> dict[str, Any]:
        return self._log.state() | {
            "policy": catalogue.describe(self._policy),
            "stop": catalogue.describe(self._stop),
            "arms": self._arms,
            "noise_std": self.noise_std,
            "seed": self._seed,
            "asks": self._asks,
            "last_arms": self._last_arms,
            "policy_state": self._policy_state,
            "certificate": None if self._certificate is None else self._certificate._asdict(),
            "warned": list(self._warned),
        }

    @classmethod
    def _from_content(
        cls, content: dict[str, Any], policy: Policy | None, stop: StopRule | None
    ) -> Self:
        self = cls(
            catalogue.restore("policy", content["policy"], policy),
            dim=content["pending"].shape[-1],
            arms=content["arms"],
            noise_std=content["noise_std"],
            stop=catalogue.restore("stop", content["stop"], stop),
            seed=content["seed"],
        )
        self._log.restore(content)
        self._asks = content["asks"]
        self._last_arms = content["last_arms"]
        self._policy_state = content["policy_state"]
        self._warned = list(content["warned"])
        certificate = content["certificate"]
        self._certificate = None if certificate is None else Certificate(**certificate)
        return self

    def _actions_from(self, name: str, x: _checks.ArrayLike) -> Tensor:
        ordered = _frames.in_order(name, x, self._log.ridge.feature_names)
        return _checks.real_tensor(name, ordered, dtype=torch.float64, device=_CPU).detach()

    def _arms_from(self, arms: _checks.ArrayLike) -> Tensor:
        return _checks.arm_matrix(
            _frames.in_order("arms", arms, self._log.ridge.feature_names), self._actions.dim
        )

    def _offered(self, arms: _checks.ArrayLike | None) -> ActionSet:
        if arms is None:
            return self._actions
        vectors = self._arms_from(arms)
        self._require_in_span("arms", vectors.to(_CPU, torch.float64))
        offered = action_set(self._actions.dim, vectors, _CPU)
        name_features(self._log.ridge, arms)
        return offered

    def _require_in_span(self, name: str, x: Tensor) -> None:
        arms = self._actions.fixed_arms
        is_restricted = self._stop is not None or self._log.keeps_record
        if arms is None or not is_restricted or arms.frame.rank == arms.dim:
            return
        outside = ~arms.spans(x)
        if outside.any():
            raise ValueError(
                f"{name} must lie in the span of the experiment's arms, where its stop rule "
                f"works, got {x[outside][0].tolist()}; if that is right, add it to the arms"
            )

    def _review(self) -> None:
        """Ask the rule. A certificate that its screen rules out is worked out only if read."""
        if self._stop is None:
            return
        evidence = self._log.evidence()
        latest = checked_certificate(self._stop, evidence) if self._stop.screen(evidence) else None
        is_certified = latest is not None and float(latest.accuracy) <= self._stop.epsilon
        # A rule may be asked at any time, so a certificate outlives rows that would weaken it.
        if is_certified or not self.done:
            self._certificate = latest

    def _required_certificate(self, name: str) -> Certificate:
        if self._stop is None:
            raise ValueError(f"{name} needs a stop rule, got stop=None; see `estimate`")
        if self._certificate is None:
            self._certificate = checked_certificate(self._stop, self._log.evidence())
        return self._certificate


def snapshot(experiment: Experiment) -> dict[str, Any]:
    """All its state as tensors and plain values, for a file that holds more than an experiment."""
    return {"version": formats.EXPERIMENT.version, "content": experiment._content()}


def from_snapshot(stored: dict[str, Any]) -> Experiment:
    content = formats.upgraded(stored["content"], stored["version"])
    return Experiment._from_content(content, policy=None, stop=None)
