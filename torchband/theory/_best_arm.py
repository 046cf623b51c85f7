"""How hard it is to identify the best arm."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._actions.basis import greatest_volume
from torchband._base import checks, labelled
from torchband._linalg.triangular import inverse, triangularize

_TOLERANCE = 1e-7
# At most this many arms, and this many rivals, join the working sets at a time.
_JOINING = 32


@dataclass(frozen=True, eq=False)
class Complexity:
    """The hardness of one bandit, and the best way to share out measurements if θ were known.

    Attributes:
        characteristic_time: T*. A design w gives each arm a share of the measurements, and has
            A(w) = Σwxxᵀ. T* is the least over w of the greatest over rivals x of 2σ²zᵀA(w)⁻¹z/gap²,
            where z = x_best − x and gap = ⟨z, θ⟩.
        weights: (K,), a design that attains it.

    Examples:
        >>> import torchband as tb
        >>> complexity = tb.theory.best_arm_complexity([[1, 0], [0, 1]], [1, 0])
        >>> round(complexity.lower_bound(delta=0.05), 1)
        21.2
    """

    characteristic_time: float
    weights: Tensor

    def lower_bound(self, delta: float) -> float:
        """The fewest measurements, on average, of any method that errs at most δ of the time.

        It is T* times the Kullback–Leibler divergence of Bernoulli(δ) from Bernoulli(1 − δ).
        """
        delta = checks.probability("delta", delta)
        return self.characteristic_time * max(1 - 2 * delta, 0) * abs(math.log(1 / delta - 1))


def best_arm_complexity(
    arms: checks.ArrayLike, theta: checks.ArrayLike, *, noise_std: float = 1.0
) -> Complexity:
    """How many measurements any method needs to find the best arm, under Gaussian noise.

    Args:
        arms: (K, d).
        theta: (d,), the true parameter. If `arms` is a frame, it may be labelled too.
        noise_std: σ.

    Returns:
        The characteristic time T*, to seven digits, and the design that attains it.

    Raises:
        ValueError: if two different arms tie for the best.

    Examples:
        >>> import torchband as tb
        >>> complexity = tb.theory.best_arm_complexity([[1, 0], [0, 1]], [1, 0])
        >>> round(complexity.characteristic_time, 3)
        8.0
    """
    actions = Arms(checks.arm_matrix(arms), torch.device("cpu"))
    theta = labelled.in_order("theta", theta, labelled.column_names(arms))
    theta = checks.real_tensor("theta", theta, dtype=torch.float64).detach().cpu()
    if theta.shape != (actions.dim,):
        raise ValueError(f"theta must have shape ({actions.dim},), got {tuple(theta.shape)}")
    variance = checks.non_negative("noise_std", noise_std) ** 2
    best = actions.best(theta.unsqueeze(0))
    rivals = actions.rivals(best)[0]
    gaps = (actions.vectors[best] - actions.vectors[rivals]) @ theta
    if not len(gaps):
        return Complexity(0.0, torch.full_like(actions.vectors[:, 0], 1 / len(actions)))
    if gaps.min() <= 0:
        tied = int(rivals.nonzero()[gaps.argmin()])
        raise ValueError(
            f"theta must have one best arm, or T* is infinite, got a tie of {int(best)} and {tied}"
        )
    targets = (actions.features[best] - actions.features[rivals]) / gaps.unsqueeze(-1)
    pulls = _fewest_pulls(actions.features, targets)
    return Complexity(2 * variance * float(pulls.sum()), pulls / pulls.sum())


def _fewest_pulls(features: Tensor, targets: Tensor) -> Tensor:
    """The least Σn with yᵀG(n)⁻¹y ≤ 1 for each target y, by growing sets of arms and targets."""
    used, binding = greatest_volume(features), targets.norm(dim=-1).argmax(0, keepdim=True)
    while True:
        pulls, prices = _barrier_method(features[used], targets[binding])
        root = inverse(triangularize(features[used] * pulls.sqrt().unsqueeze(-1)))
        variances = (targets @ root).square().sum(-1)
        worth = (features @ root @ (targets[binding] @ root).T).square() @ prices
        wider = _with_violators(used, worth), _with_violators(binding, variances)
        if len(wider[0]) + len(wider[1]) == len(used) + len(binding):
            return features.new_zeros(len(features)).index_copy(0, used, pulls * variances.max())
        used, binding = wider


def _with_violators(members: Tensor, scores: Tensor) -> Tensor:
    top = scores.index_fill(0, members, 0).topk(min(_JOINING, len(scores)))
    return torch.cat([members, top.indices[top.values > 1 + _TOLERANCE]])


def _barrier_method(features: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The optimal pulls for a small problem, and the Lagrange multipliers of its targets."""

    def whiten(pulls: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = features * pulls.sqrt().unsqueeze(-1)
        root = inverse(triangularize(rows))
        return rows @ root, targets @ root, 1 - (targets @ root).square().sum(-1)

    pulls = features.new_ones(len(features))
    pulls *= 2 * whiten(pulls)[1].square().sum(-1).max()
    constraints = len(features) + len(targets)
    sharpness = constraints / pulls.sum()
    for _ in range(5000):
        # Newton's step for sharpness·Σn − Σ log n − Σ log slack, in relative changes of n.
        rows, aims, slack = whiten(pulls)
        overlap = rows @ aims.T
        relief = overlap.square() / slack
        gradient = sharpness * pulls - 1 - relief.sum(-1)
        hessian = relief @ relief.T + 2 * (overlap / slack) @ overlap.T * (rows @ rows.T)
        step = torch.linalg.solve(hessian + torch.ones_like(pulls).diag(), -gradient)
        decrement = float(-gradient @ step) ** 0.5 if gradient @ step < 0 else 0.0
        if decrement > 1e-2:
            step /= 1 + decrement
            while whiten(pulls * (1 + step))[2].min() <= 0:
                step /= 2
            pulls = pulls * (1 + step)
        elif constraints / sharpness < _TOLERANCE * pulls.sum():
            return pulls, 1 / (sharpness * slack)
        else:
            sharpness = 8 * sharpness
    raise RuntimeError("T* did not converge; the best arms may be tied up to rounding")
