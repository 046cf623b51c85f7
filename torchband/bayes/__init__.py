"""Bayesian linear regression on Pyro, with the prior θ ~ N(0, σ²W₀⁻¹) that matches ridge."""

import torch as _torch

# Importing Pyro resets torch's default for validating distributions. Keep the user's.
_validating = _torch.distributions.Distribution._validate_args
# Pyro 1.9 looks up `torch.jit.script` as a default that it never uses. Torch 2.16 has none.
_lacks_script = not hasattr(_torch.jit, "script")
if _lacks_script:
    vars(_torch.jit)["script"] = None
try:
    from torchband.bayes._calibration import Calibration, calibration
    from torchband.bayes._compare import compare
    from torchband.bayes._comparison import Comparison
    from torchband.bayes._exact import from_ridge
    from torchband.bayes._fit import ConvergenceWarning, fit
    from torchband.bayes._model import model
    from torchband.bayes._posterior import Posterior
    from torchband.bayes._regress import regress
    from torchband.bayes._table_fit import TableFit
finally:
    if _lacks_script:
        del _torch.jit.script
    _torch.distributions.Distribution.set_default_validate_args(_validating)

__all__ = [
    "Calibration",
    "Comparison",
    "ConvergenceWarning",
    "Posterior",
    "TableFit",
    "calibration",
    "compare",
    "fit",
    "from_ridge",
    "model",
    "regress",
]
