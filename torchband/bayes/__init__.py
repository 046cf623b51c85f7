"""Bayesian linear regression on Pyro, with the prior θ ~ N(0, σ²W₀⁻¹) that matches ridge."""

from torch.distributions import Distribution as _Distribution

# Importing Pyro resets torch's default for validating distributions. Keep the user's.
_validating = _Distribution._validate_args

from torchband.bayes._calibration import Calibration, calibration  # noqa: E402
from torchband.bayes._compare import compare  # noqa: E402
from torchband.bayes._comparison import Comparison  # noqa: E402
from torchband.bayes._exact import from_ridge  # noqa: E402
from torchband.bayes._fit import ConvergenceWarning, fit  # noqa: E402
from torchband.bayes._model import model  # noqa: E402
from torchband.bayes._posterior import Posterior  # noqa: E402

_Distribution.set_default_validate_args(_validating)

__all__ = [
    "Calibration",
    "Comparison",
    "ConvergenceWarning",
    "Posterior",
    "calibration",
    "compare",
    "fit",
    "from_ridge",
    "model",
]
