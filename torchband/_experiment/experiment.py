"""Ask what to measure, tell what was measured, and learn when to stop."""

import copy
import os
from typing import Self

import torch
from torch import Tensor

from torchband import _checks
from torchband._actions.arms import Arms, action_set
from torchband._actions.ball import Ball
from torchband._estimation.ridge import Ridge
from torchband._experiment import catalogue, storage
from torchband._experiment.context import build_context
from torchband._policies.protocol import (
    Context,
    Policy,
    State,
    check_policy,
    checked_act,
    require_inside_ball,
)
from torchband._random import seeded_generator
from torchband._stopping.evidence import Evidence
from torchband._stopping.rules import Certificate, StopRule, check_stop

_CPU = torch.device("cpu")


class Experiment:
    """One real experiment, in float64 on the CPU, on the policies and rules of `simulate`.

    Rewards may come late, in any order, and for actions other than those asked for. The
    guarantee only needs that when a reward is told does not depend on its noise.

    Args:
        policy: how actions are chosen.
        dim: d, for the unit ball. It may be left out when `arms` is given.
        arms: (K, d), or None for the unit ball.
        noise_std: the noise's sub-Gaussian constant, or None for Gaussian noise of unknown size.
        regularizer: W₀, positive definite. It shapes `estimate`, and never the certificate.
        stop: `EstimateWithin` or `BestAction`, asked after every `tell`.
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
        self._ridge = Ridge(self._actions.dim, regularizer, device=_CPU)
        self._ridge._regularizer.require_definite("in an experiment, whose first ask needs W⁻¹")
        check_policy(policy, self._actions.dim)
        check_stop(stop, self._actions)
        self._policy, self._stop = policy, stop
        self._noise_std = (
            None if noise_std is None else _checks.non_negative("noise_std", noise_std)
        )
        self._seed, self._asks = _checks.integer("seed", seed, minimum=0), 0
        self._pending = self._ridge.gram[:0]
        self._last_arms: Tensor | None = None
        # Without arms, the action set is not known before the first ask.
        self._policy_state: State | None = None
        if arms is not None:
            self._policy_state = policy.init(self._context(self._actions, self._pending, 0))
        self._certificate: Certificate | None = None
        self._certify()

    @torch.no_grad()
    def ask(self, n: int | None = None, *, arms: _checks.ArrayLike | None = None) -> Tensor:
        """The next action (d,), or the next n actions (n, d).

        Args:
            n: how many. Each takes account of those that still wait for a reward.
            arms: (K, d), to choose among for this ask only. A stop rule still speaks of the
                experiment's own action set.
        """
        actions = self._offered(arms)
        state, pending, choices = self._policy_state, self._pending, []
        for ask in range(self._asks, self._asks + (1 if n is None else _checks.integer("n", n))):
            context = self._context(actions, pending, ask)
            state = self._policy.init(context) if state is None else state
            choice, state = checked_act(self._policy, state, context)
            if isinstance(actions, Ball):
                require_inside_ball(self._policy, choice.square().sum(-1))
            choices.append(choice)
            pending = torch.cat([pending, actions.vector(choice)])
        chosen = torch.cat(choices)
        self._policy_state, self._pending, self._asks = state, pending, self._asks + len(chosen)
        self._last_arms = None if isinstance(actions, Ball) else chosen[0] if n is None else chosen
        return actions.vector(chosen)[0] if n is None else actions.vector(chosen)

    def tell(self, x: _checks.ArrayLike, y: _checks.ArrayLike) -> None:
        """Record the reward y of the action x (d,), or rewards (n,) of actions (n, d).

        Each row settles the nearest pending ask, if there is one. A refused call changes nothing.
        """
        x = _checks.real_tensor("x", x, dtype=torch.float64, device=_CPU).detach()
        if x.shape[-1:] == (self._ridge.dim,):
            self._require_in_span("x", x)
        self._ridge.update(x, y)
        self._settle(x)
        self._certify()

    def cancel(self, x: _checks.ArrayLike | None = None) -> None:
        """Give up the pending asks nearest to x (d,) or (n, d), or all of them.

        An ask that is neither told nor cancelled goes on steering the policy away from itself.
        """
        rows = _checks.real_tensor("x", self._pending if x is None else x, device=_CPU).detach()
        if rows.ndim > 2 or rows.shape[-1:] != (self._ridge.dim,):
            dim = self._ridge.dim
            raise ValueError(f"x must have shape ({dim},) or (n, {dim}), got {tuple(rows.shape)}")
        self._settle(rows)

    @property
    def done(self) -> bool:
        """Whether the stop rule has certified `answer`. Once true, it stays true."""
        return self._stop is not None and self.accuracy <= self._stop.epsilon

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
        return self._ridge.estimate

    @property
    def count(self) -> int:
        """The number of rewards told."""
        return int(self._ridge.count)

    @property
    def pending(self) -> Tensor:
        """(n, d): the actions that were asked for and have no reward yet."""
        return self._pending.clone()

    @property
    def arm(self) -> int | list[int] | None:
        """Which arm the last `ask` chose: a list after `ask(n)`, and None on the unit ball."""
        return None if self._last_arms is None else self._last_arms.tolist()

    @property
    def noise_std(self) -> float | None:
        """As given."""
        return self._noise_std

    @property
    def ridge(self) -> Ridge:
        """A copy of the estimator."""
        return copy.deepcopy(self._ridge)

    def arm_estimates(self, arms: _checks.ArrayLike | None = None) -> tuple[Tensor, Tensor]:
        """Each arm's ridge prediction and width √(xᵀW⁻¹x), both (K,). Width is in units of σ."""
        if arms is None and self._arms is None:
            raise ValueError("arms must be given for an experiment on the unit ball, got None")
        rows = self._arms if arms is None else _checks.arm_matrix(arms, self._ridge.dim)
        return self._ridge(rows), self._ridge.width(rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all state to `path`. If that fails, an earlier file there is left whole."""
        content = {
            "policy": catalogue.describe(self._policy),
            "stop": None if self._stop is None else catalogue.describe(self._stop),
            "arms": self._arms,
            "noise_std": self._noise_std,
            "seed": self._seed,
            "ridge": dict(self._ridge.state_dict()),
            "asks": self._asks,
            "pending": self._pending,
            "last_arms": self._last_arms,
            "policy_state": self._policy_state,
            "certificate": None if self._certificate is None else self._certificate._asdict(),
        }
        storage.write(path, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, policy: Policy | None = None) -> Self:
        """Resume a saved experiment. Pass `policy` again if it was your own."""
        stored = storage.read(path)
        self = cls(
            catalogue.restore_policy(stored["policy"], policy),
            dim=stored["pending"].shape[-1],
            arms=stored["arms"],
            noise_std=stored["noise_std"],
            stop=catalogue.restore_rule(stored["stop"]),
            seed=stored["seed"],
        )
        self._ridge.load_state_dict(stored["ridge"])
        self._asks, self._pending = stored["asks"], stored["pending"]
        self._last_arms, self._policy_state = stored["last_arms"], stored["policy_state"]
        if stored["certificate"] is not None:
            self._certificate = Certificate(**stored["certificate"])
        return self

    def __repr__(self) -> str:
        status = "" if self._stop is None else f", accuracy={self.accuracy:.3g}, done={self.done}"
        return f"Experiment({type(self._policy).__name__}, count={self.count}{status})"

    def _settle(self, x: Tensor) -> None:
        for row in x.reshape(-1, self._ridge.dim)[: len(self._pending)]:
            nearest = int((self._pending - row).norm(dim=-1).argmin())
            self._pending = torch.cat([self._pending[:nearest], self._pending[nearest + 1 :]])

    def _offered(self, arms: _checks.ArrayLike | None) -> Ball | Arms:
        if arms is None:
            return self._actions
        offered = Arms(_checks.arm_matrix(arms, self._ridge.dim), _CPU)
        self._require_in_span("arms", offered.vectors)
        return offered

    def _context(self, actions: Ball | Arms, pending: Tensor, ask: int) -> Context:
        # A generator for each ask leaves no random state to save.
        normals = pending.new_empty(1, self._policy.draws(actions.dim))
        return build_context(
            self._ridge,
            actions,
            pending,
            normals.normal_(generator=seeded_generator(self._seed, ask, _CPU)),
            flat_prior=self._policy.least_squares,
            noise_std=self._noise_std,
            stop=self._stop,
        )

    def _require_in_span(self, name: str, x: Tensor) -> None:
        arms = self._actions
        if self._stop is not None and isinstance(arms, Arms) and not arms.spans(x).all():
            raise ValueError(
                f"{name} must lie in the span of the experiment's arms, where its stop rule "
                f"works, got {x[~arms.spans(x)][0].tolist()}; if that is right, add it to the arms"
            )

    def _certify(self) -> None:
        if self._stop is None:
            return
        summary, noise_std = self._ridge._summary, self._noise_std
        data = Evidence.from_summary(summary, self._actions.frame)
        noise_std = None if noise_std is None else noise_std + float(summary.rounding)
        latest = self._stop._certify(data, self._actions, noise_std)
        if not data.determined:
            guess = self._stop._guess(self.estimate.unsqueeze(0), self._actions)
            latest = latest._replace(answer=guess)
        # The sets hold at all times, so a certificate outlives later rows that would weaken it.
        if self._certificate is None or not self.done or latest.accuracy <= self._stop.epsilon:
            self._certificate = latest

    def _required_certificate(self, name: str) -> Certificate:
        if self._certificate is None:
            raise ValueError(f"{name} needs a stop rule, got stop=None; see `estimate`")
        return self._certificate
