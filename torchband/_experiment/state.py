"""All that changes in an experiment, as one value.

Each call builds the next value and then puts it in place, so a call that fails changes nothing.
"""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._base import registry
from torchband._experiment.history import History
from torchband._experiment.pending import Pending
from torchband._policies.protocol import State
from torchband._stopping.protocol import Certificate, StopRule, checked_certificate

BUILTINS = registry.POLICIES | registry.RULES


class ExperimentState(NamedTuple):
    history: History
    pending: Pending
    policy_state: State | None = None
    """On the unit ball it is None until the first ask, which may bring arms of its own."""
    asks: int = 0
    """The number of actions asked for so far, which selects the next random numbers."""
    last_arms: Tensor | None = None
    certificate: Certificate | None = None
    """If the rule's screen shows that it falls short, it is None until someone reads it."""
    warned: tuple[str, ...] = ()
    """The kinds of warning that have been given."""

    def reviewed(self, stop: StopRule | None) -> "ExperimentState":
        """After the stop rule has seen the history."""
        if stop is None:
            return self
        evidence = self.history.evidence
        with gradless_mode(stop):
            may_certify = stop.screen(evidence)
        certificate = checked_certificate(stop, evidence) if may_certify else None
        latest = self._replace(certificate=certificate)
        # A rule may be asked at any time, so a certificate outlives rows that would weaken it.
        return self if self.is_done(stop) and not latest.is_done(stop) else latest

    def is_done(self, stop: StopRule | None) -> bool:
        if stop is None or self.certificate is None:
            return False
        return float(self.certificate.accuracy) <= stop.epsilon


def gradless_mode(policy_or_rule: object) -> AbstractContextManager[Any]:
    """Inference mode is the quicker, but a user's own code may want to turn gradients on."""
    is_builtin = registry.name_of(policy_or_rule, BUILTINS) is not None
    return torch.inference_mode() if is_builtin else torch.no_grad()
