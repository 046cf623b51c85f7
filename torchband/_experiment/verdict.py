"""What an experiment's stop rule has certified."""

from torchband._experiment.catalogue import gradless_mode
from torchband._experiment.log import Log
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
        evidence = self._log.evidence()
        with self._gradless():
            may_certify = self._stop.screen(evidence)
        latest = checked_certificate(self._stop, evidence) if may_certify else None
        # A rule may be asked at any time, so a certificate outlives rows that would weaken it.
        if self._suffices(latest) or not self.is_reached:
            self.certificate = latest

    def read(self, name: str) -> Certificate:
        """The certificate, for the attribute `name`."""
        if self._stop is None:
            raise ValueError(f"{name} needs a stop rule, got stop=None; see `estimate`")
        if self.certificate is None:
            self.certificate = checked_certificate(self._stop, self._log.evidence())
        return self.certificate

    def _suffices(self, certificate: Certificate | None) -> bool:
        if self._stop is None or certificate is None:
            return False
        return float(certificate.accuracy) <= self._stop.epsilon
