"""A `RivalGate` for one trial and one rival, which spares `BestAction` most of its screens."""

import math

import numpy as np
from scipy.linalg.blas import ddot, dtrsv

from torchband._actions.arms import Arms
from torchband._stopping.gate import RivalGate
from torchband._stopping.least_squares import LeastSquares


def is_clearly_open(gate: RivalGate, arms: Arms, fit: LeastSquares, variance: float) -> bool:
    """Whether the runner-up alone rules out a certificate. False decides nothing.

    `variance` is at most the rule's bound on σ².
    """
    if len(arms) < 2 or not fit.determined:
        return False
    # By the rule's own product, so that a tie gives the rule's own leader.
    rewards = (fit.estimate @ arms.features.T).numpy()[0]
    leader, rival = _top_two(rewards)
    top = rewards.item(leader)
    gap = top - rewards.item(rival)
    reach = (gap + gate.epsilon) * (1 + gate.tie) + gate.tie * abs(top)
    features = arms.features.numpy()
    squared_width = _least_squared_width(
        gate, fit.factor.numpy()[0], features[rival] - features[leader]
    )
    return variance * squared_width > reach * reach


def _top_two(rewards: np.ndarray) -> tuple[int, int]:
    leader = int(rewards.argmax())
    others = rewards.copy()
    others[leader] = -math.inf
    return leader, int(others.argmax())


def _least_squared_width(gate: RivalGate, factor: np.ndarray, difference: np.ndarray) -> float:
    """In units of σ², with the pivots for G's eigenvalues."""
    root_z = dtrsv(factor, difference, trans=1)
    inverse_z = dtrsv(factor, root_z)
    sampling_variance = ddot(root_z, root_z)
    mixture_variance = ddot(inverse_z, inverse_z)
    pivots = [root * root for root in factor.diagonal().tolist()]
    widths = []
    for rho in gate.rhos:
        level = gate.level + sum(math.log1p(pivot / rho) for pivot in pivots)
        widths.append(level * (sampling_variance + rho * mixture_variance))
    return min(widths)
