"""A world that offers a new decision set in each round."""

import torch
from torch import Tensor

from torchband._base import checks
from torchband._worlds.noise import KINDS, checked_noise, describe_noise, is_kind, require_chances
from torchband._worlds.protocol import Bandit, State


class ContextualBandit(Bandit):
    """In each round each trial draws one of n decision sets, the paper's D_t.

    Regret is against the best arm of the set that was offered. `run.theta` is the least-squares
    fit of all the means, and `run.pulls` counts the K places in a set.

    Args:
        arms: (n, K, d), the decision sets.
        means: (n, K), linear in the features or not.
        noise_std: the noise's standard deviation.
        noise: as for `LinearBandit`, or "bernoulli" for rewards of 0 and 1, whose means lie in
            [0, 1] and decide the noise.

    Examples:
        >>> import torchband as tb
        >>> sets = [[[1, 0], [0, 1]], [[1, 1], [0, 1]]]
        >>> clicks = [[0.1, 0.3], [0.4, 0.3]]
        >>> tb.ContextualBandit(sets, clicks, noise="bernoulli")
        ContextualBandit(dim=2, 2 sets of 2, bernoulli)
    """

    arms: Tensor

    def __init__(
        self,
        arms: checks.ArrayLike,
        means: checks.ArrayLike,
        *,
        noise_std: float = 1.0,
        noise: str | checks.ArrayLike = "gaussian",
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
        self.noise = checked_noise(noise, KINDS)
        if is_kind(self.noise, "bernoulli"):
            require_chances(self.means)

    def init(self, trials: Tensor, normals: Tensor) -> State:
        return {"means": self.means.unsqueeze(0).to(normals)}

    def true_means(self, state: State) -> Tensor:
        return state["means"]

    def __repr__(self) -> str:
        sets, count, dim = self.arms.shape
        noise = describe_noise(self.noise)
        if not is_kind(self.noise, "bernoulli"):
            noise = f"noise_std={self.noise_std}, {noise}"
        return f"ContextualBandit(dim={dim}, {sets} sets of {count}, {noise})"
