"""Runs an experiment's policy."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._experiment.catalogue import gradless_mode
from torchband._experiment.context import Contexts
from torchband._experiment.log import Log
from torchband._experiment.pending import NO_ARM
from torchband._policies.protocol import Policy, State, checked_act, require_inside_ball
from torchband._stopping.protocol import StopRule


class Asked(NamedTuple):
    choices: Tensor
    vectors: Tensor
    """(n, d)."""


class Asker:
    """`count` is the number of actions asked for so far, which keys the random numbers."""

    def __init__(self, log: Log, policy: Policy, stop: StopRule | None, seed: int) -> None:
        self._log = log
        self._policy = policy
        self._gradless = gradless_mode(policy)
        self._contexts = Contexts(log, policy, stop, seed)
        self.count = 0
        # Without arms, the action set is not known before the first ask.
        self.policy_state: State | None = None
        if log.actions.arm_count:
            self.policy_state = policy.init(self._contexts.for_ask(0, log.actions, log.pending))

    def ask(self, actions: ActionSet, count: int) -> Asked:
        """Choose so many actions and make them pending, or raise and change nothing."""
        with self._gradless():
            choices = self._choose(actions, count)
        return Asked(choices, torch.from_numpy(self._log.pending.vectors[-count:].copy()))

    def _choose(self, actions: ActionSet, count: int) -> Tensor:
        state = self.policy_state
        pending = self._log.pending
        is_own_arm = actions.arm_count and actions is self._log.actions
        choices = []
        for number in range(self.count, self.count + count):
            context = self._contexts.for_ask(number, actions, pending)
            state = self._policy.init(context) if state is None else state
            choice, state = checked_act(self._policy, state, context)
            if not actions.arm_count:
                require_inside_ball(self._policy, choice.square().sum(-1))
            vector = actions.vector(choice).numpy(force=True)
            pending = pending.with_ask(vector, int(choice) if is_own_arm else NO_ARM)
            choices.append(choice)
        self.policy_state = state
        self._log.pending = pending
        self.count += count
        return torch.cat(choices)
