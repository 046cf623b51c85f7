"""A world that offers a new decision set in each round."""

import torch
from torch import Tensor

from torchband._base import checks
from torchband._worlds.protocol import Bandit, State


class ContextualBandit(Bandit):
    """In each round each trial draws one of n decision sets, the paper's D_t.

    Regret is against the best arm of the set that was offered. `run.theta` is the least-squares
    fit of all the means, and `run.pulls` counts the K places in a set.

    Args:
        arms: (n, K, d), the decision sets.
        means: (n, K), linear in the features or not.
        noise_std: the standard deviation of the Gaussian noise.
    """

    arms: Tensor

    def __init__(
        self, arms: checks.ArrayLike, means: checks.ArrayLike, *, noise_std: float = 1.0
    ) -> None:
        self.arms = checks.real_tensor("arms", arms).detach().cpu().clone()
        if self.arms.ndim != 3 or 0 in self.arms.shape:
            raise ValueError(
                f"arms must have shape (n, K, d), got {tuple(self.arms.shape)}; "
                "for one fixed set use TableBandit"
            )
        self.means = checks.real_tensor("means", means, dtype=torch.float64).detach().cpu().clone()
        if self.means.shape != self.arms.shape[:2]:
            raise ValueError(
                f"means must have shape (n, K) = {tuple(self.arms.shape[:2])} to match arms, "
                f"got {tuple(self.means.shape)}"
            )
        self.noise_std = checks.non_negative("noise_std", noise_std)

    def init(self, trials: Tensor, normals: Tensor) -> State:
        return {"means": self.means.unsqueeze(0).to(normals)}

    def true_means(self, state: State) -> Tensor:
        return state["means"]

    def __repr__(self) -> str:
        sets, count, dim = self.arms.shape
        return f"ContextualBandit(dim={dim}, {sets} sets of {count}, noise_std={self.noise_std})"
