"""Linear bandits: on the unit ball, among fixed arms, or among fresh random ones."""

import torch
from torch import Tensor

from torchband._base import checks, labelled
from torchband._linalg.batched import direction
from torchband._worlds.noise import ADDITIVE_KINDS, checked_noise, describe_noise
from torchband._worlds.protocol import Bandit, State, require_row_for_each_trial, rows_for


class LinearBandit(Bandit):
    """Rewards y = ⟨x, θ⟩ + η, with independent noise η.

    Args:
        dim: d. It may be left out when `theta` or `arms` shows it.
        theta: (d,), (trials, d), or None for a fresh uniform unit vector in each trial.
        arms: (K, d), or None for the unit ball.
        noise_std: the standard deviation of η.
        noise: "gaussian", "uniform", "rademacher", or (n,) residuals to resample. Each is
            centred and scaled to `noise_std`.

    Examples:
        >>> import torchband as tb
        >>> tb.LinearBandit(theta=[0.6, 0.8], noise_std=0.5)
        LinearBandit(dim=2, unit ball, noise_std=0.5, gaussian)
    """

    def __init__(
        self,
        dim: int | None = None,
        *,
        theta: checks.ArrayLike | None = None,
        arms: checks.ArrayLike | None = None,
        noise_std: float = 1.0,
        noise: str | checks.ArrayLike = "gaussian",
    ) -> None:
        dim = None if dim is None else checks.integer("dim", dim)
        theta = labelled.in_order("theta", theta, labelled.column_names(arms))
        self._theta = None if theta is None else _checked_theta(theta, dim)
        dim = dim if self._theta is None else self._theta.shape[-1]
        self._arms = None if arms is None else checks.arm_matrix(arms, dim).cpu()
        dim = dim if self._arms is None else self._arms.shape[-1]
        if dim is None:
            raise ValueError("dim must be given when theta and arms are not, got None")
        self._dim = dim
        self._noise_std = checks.non_negative("noise_std", noise_std)
        self._noise = checked_noise(noise, ADDITIVE_KINDS)

    @property
    def dim(self) -> int:
        """The number of features, d."""
        return self._dim

    @property
    def theta(self) -> Tensor | None:
        """θ in float64, (d,) or (trials, d); or None if each trial draws its own."""
        return self._theta

    @property
    def arms(self) -> Tensor | None:  # type: ignore[override]  # read-only here
        """The fixed arms (K, d), or None if there are none."""
        return self._arms

    @property
    def noise_std(self) -> float:  # type: ignore[override]  # read-only here
        """The noise's standard deviation."""
        return self._noise_std

    @property
    def noise(self) -> str | Tensor:  # type: ignore[override]  # read-only here
        """The kind of noise, or the residuals with mean 0 and variance 1."""
        return self._noise

    def check(self, trials: int) -> None:
        require_row_for_each_trial("theta", self._theta, trials)

    def init(self, trials: Tensor, normals: Tensor) -> State:
        if self._theta is None:
            return {"theta": direction(normals)}
        return {"theta": rows_for(trials, self._theta).to(normals)}

    def true_means(self, state: State) -> Tensor:
        theta = state["theta"]
        return theta if self._arms is None else theta @ self._arms.to(theta).T

    def __repr__(self) -> str:
        noise = describe_noise(self._noise)
        actions = "unit ball" if self._arms is None else f"{len(self._arms)} arms"
        return f"LinearBandit(dim={self._dim}, {actions}, noise_std={self._noise_std}, {noise})"


class RandomContextBandit(LinearBandit):
    """In every round each trial is offered K fresh unit vectors, drawn uniformly.

    This is the paper's changing decision set D_t. Rewards are as in `LinearBandit`, and regret is
    against the best vector on offer. A seed fixes those vectors, whatever the policy.

    Args:
        dim: d.
        arm_count: K.
        theta: (d,), (trials, d), or None for a fresh uniform unit vector in each trial.
        noise_std: the standard deviation of the noise.
        noise: as for `LinearBandit`.

    Examples:
        >>> import torchband as tb
        >>> bandit = tb.RandomContextBandit(6, 12, noise_std=0.5)
        >>> tb.simulate(bandit, tb.LinUCB(), rounds=100, trials=50).trial_regret.shape
        torch.Size([50])
    """

    def __init__(
        self,
        dim: int,
        arm_count: int,
        *,
        theta: checks.ArrayLike | None = None,
        noise_std: float = 1.0,
        noise: str | checks.ArrayLike = "gaussian",
    ) -> None:
        super().__init__(dim, theta=theta, noise_std=noise_std, noise=noise)
        self._arm_count = checks.integer("arm_count", arm_count)

    @property
    def arm_count(self) -> int:
        """The number of vectors on offer in a round, K."""
        return self._arm_count

    def __repr__(self) -> str:
        noise = f"noise_std={self._noise_std}, {describe_noise(self._noise)}"
        return f"RandomContextBandit(dim={self._dim}, {self._arm_count} arms, {noise})"


def is_plainly_linear(bandit: Bandit) -> bool:
    """Whether a reward is ⟨x, θ⟩ plus scaled noise. Engines then never call the world."""
    return all(
        getattr(type(bandit), method) is getattr(LinearBandit, method)
        for method in ("init", "true_means", "rewards")
    )


def _checked_theta(theta: checks.ArrayLike, dim: int | None) -> Tensor:
    tensor = checks.real_tensor("theta", theta, dtype=torch.float64).detach().cpu().clone()
    if tensor.ndim not in (1, 2) or 0 in tensor.shape or dim not in (None, tensor.shape[-1]):
        raise ValueError(
            f"theta must have shape ({dim or 'd'},) or (trials, {dim or 'd'}), "
            f"got {tuple(tensor.shape)}"
        )
    return tensor
