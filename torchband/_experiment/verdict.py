"""What an experiment's stop rule has certified."""

from torchband._actions.arms import as_fixed_arms
from torchband._experiment.catalogue import gradless_mode
from torchband._experiment.closest_rival import is_clearly_open
from torchband._experiment.log import Log
from torchband._stopping.best_action import BestAction
from torchband._stopping.gate import RivalGate, gate_for
from torchband._stopping.least_squares import LeastSquares
from torchband._stopping.protocol import Certificate, StopRule, checked_certificate


class Verdict:
    """`certificate` is None without a rule, and while it is known to fall short and is unread."""

    def __init__(self, log: Log, stop: StopRule | None) -> None:
        self._log = log
        self._stop = stop
        self._gradless = gradless_mode(stop)
        self.certificate: Certificate | None = None

    @property
    def is_reached(self) -> bool:
        return self._suffices(self.certificate)

    def review(self) -> None:
        """Ask the rule. A certificate that its screen rules out is worked out only if read."""
        if self._stop is None:
            return
        latest = self._screened_certificate(self._stop)
        # A rule may be asked at any time, so a certificate outlives rows that would weaken it.
        if self._suffices(latest) or not self.is_reached:
            self.certificate = latest

    def read(self, name: str) -> Certificate:
        """The certificate, for the attribute `name`."""
        if self._stop is None:
            raise ValueError(f"{name} needs a stop rule, got stop=None; see `estimate`")
        if self.certificate is None:
            evidence = self._log.evidence(self._log.fit())
            self.certificate = checked_certificate(self._stop, evidence)
        return self.certificate

    def _screened_certificate(self, stop: StopRule) -> Certificate | None:
        fit = self._log.fit()
        if self._is_gated(stop, fit):
            return None
        evidence = self._log.evidence(fit)
        with self._gradless():
            may_certify = stop.screen(evidence)
        return checked_certificate(stop, evidence) if may_certify else None

    def _is_gated(self, stop: StopRule, fit: LeastSquares) -> bool:
        log = self._log
        arms = as_fixed_arms(log.actions)
        if arms is None or type(stop) is not BestAction:  # a subclass may certify otherwise
            return False
        gate = gate_for(stop, arms, noise_known=log.noise_std is not None)
        assert isinstance(gate, RivalGate)
        if log.noise_std is not None:
            return is_clearly_open(gate, arms, fit, log.noise_std * log.noise_std)
        # The rule divides the residual by less than the number of rows.
        return is_clearly_open(gate, arms, fit, fit.residual.item() / max(log.count, 1))

    def _suffices(self, certificate: Certificate | None) -> bool:
        if self._stop is None or certificate is None:
            return False
        return float(certificate.accuracy) <= self._stop.epsilon
