"""Bounds and exact results. docs/paper.md says where they differ from the paper's.

`rounds` is a number or an array; each function of it returns a float64 tensor of that shape.
`regularizer` is the number κ in W₀ = κI.
"""

from torchband.theory._best_arm import Complexity, best_arm_complexity
from torchband.theory._bounds import (
    bayes_risk_bound,
    confidence_radius,
    error_bound,
    mse_lower_bound,
    orthogonal_mse,
    regret_bound,
)

__all__ = [
    "Complexity",
    "bayes_risk_bound",
    "best_arm_complexity",
    "confidence_radius",
    "error_bound",
    "mse_lower_bound",
    "orthogonal_mse",
    "regret_bound",
]
