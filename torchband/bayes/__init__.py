"""Bayesian linear regression on Pyro, with the prior θ ~ N(0, σ²W₀⁻¹) that matches ridge."""

from torchband.bayes._importing import importing_pyro as _importing_pyro

with _importing_pyro():
    from torchband.bayes._calibration import Calibration, calibration
    from torchband.bayes._compare import compare
    from torchband.bayes._comparison import Comparison
    from torchband.bayes._exact import from_ridge
    from torchband.bayes._fit import ConvergenceWarning, fit
    from torchband.bayes._model import model
    from torchband.bayes._posterior import Posterior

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
