"""The true parameters and means, which the simulator knows and policies do not."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchband._actions.protocol import ActionSet
from torchband._base import checks
from torchband._linalg.batched import dot, trials_last
from torchband._worlds.classification import ClassificationBandit
from torchband._worlds.linear import is_plainly_linear
from torchband._worlds.protocol import Bandit, State


@dataclass(frozen=True, eq=False)
class Truth:
    """What answers are judged against, for a batch of trials.

    Attributes:
        theta: (trials, d), the parameter, or the least-squares fit of means that are not linear.
    """

    theta: Tensor
    table: Tensor | None
    """(trials or 1, n, K): the means, unless θ gives them. Fixed arms are one decision set."""
    state: State
    actions: ActionSet

    def squared_error(self, estimate: Tensor) -> Tensor:
        """(trials,): ‖estimate − θ‖², for estimates (trials, d)."""
        error = estimate - self.theta.double()
        return dot(error, error)

    def regret(self, choice: Tensor) -> Tensor:
        """(trials,): the best mean reward less that of `choice`, on the ball or fixed arms."""
        if self.table is not None:
            means = self.table[:, 0].expand(len(choice), -1)
            return means.amax(-1) - means.gather(-1, choice.unsqueeze(-1)).squeeze(-1)
        theta = self.theta.double()
        best = self.actions.vector(self.actions.best(theta))
        return dot(best - self.actions.vector(choice), theta)


class TruthMaker:
    """Starts a world's trials, and checks what the world says of them."""

    def __init__(self, bandit: Bandit, arms: Tensor | None, actions: ActionSet) -> None:
        self._bandit = bandit
        self._actions = actions
        self._shape = (actions.dim,) if arms is None else tuple(arms.shape[:-1])
        if isinstance(bandit, ClassificationBandit):
            self._shape = (len(bandit.x), actions.arm_count)
        self._plainly_linear = is_plainly_linear(bandit)
        self._fitting = None
        if arms is not None and not self._plainly_linear:
            rows = arms.flatten(0, -2).to(actions.basis.matrix)
            basis, factor = torch.linalg.qr(actions.basis.features(rows))
            self._fitting = torch.linalg.solve_triangular(factor, basis.T, upper=True).T

    def __call__(self, trials: Tensor, normals: Tensor, dtype: torch.dtype) -> Truth:
        state = self._bandit.init(trials, normals)
        self._check_state(state, len(trials))
        table = None
        if self._plainly_linear:
            theta = state["theta"]
        elif isinstance(self._bandit, ClassificationBandit):
            # There is no true θ. With zeros in its place, a fit's error is its estimate.
            theta = normals.new_zeros(len(trials), self._actions.arm_count, self._bandit.dim)
            return Truth(theta.to(dtype), self._true_means(state, normals), state, self._actions)
        elif self._fitting is None:
            theta = self._true_means(state, normals)
        else:
            means = self._true_means(state, normals)
            table = means.reshape(len(means), -1, self._actions.arm_count)
            theta = self._actions.basis.parameter(table.flatten(1) @ self._fitting)
        theta = trials_last(theta.to(dtype).expand(len(trials), -1))
        return Truth(theta, table, state, self._actions)

    def _check_state(self, state: State, trials: int) -> None:
        method = f"{type(self._bandit).__name__}.init"
        if not isinstance(state, dict) or not all(isinstance(v, Tensor) for v in state.values()):
            raise TypeError(f"{method} must return a dict of tensors, got {state!r}")
        for name, value in state.items():
            if value.shape[:1] not in ((1,), (trials,)):
                raise ValueError(
                    f"{method} must give each tensor a first axis of the {trials} trials, or of "
                    f"1 if they share it, got {name!r} of shape {tuple(value.shape)}"
                )

    def _true_means(self, state: State, normals: Tensor) -> Tensor:
        name = f"{type(self._bandit).__name__}.true_means"
        means = self._bandit.true_means(state)
        means = checks.real_tensor(name, means, dtype=torch.float64, device=normals.device)
        if means.shape not in ((1, *self._shape), (len(normals), *self._shape)):
            sizes = ", ".join(map(str, self._shape))
            raise ValueError(
                f"{name} must have shape (trials, {sizes}) or (1, {sizes}), "
                f"got {tuple(means.shape)}"
            )
        return means


class StateGuard:
    """Notices a world that changes its state, by torch's count of writes, with no host read."""

    def __init__(self, bandit: Bandit, state: State) -> None:
        self._bandit = bandit
        self._state = state
        self._entries = dict(state)
        self._writes = {name: _write_count(value) for name, value in state.items()}

    def check(self) -> None:
        for name in self._state.keys() | self._entries.keys():
            value = self._state.get(name)
            is_same = value is not None and value is self._entries.get(name)
            if not is_same or _write_count(self._entries[name]) != self._writes[name]:
                raise ValueError(
                    f"{type(self._bandit).__name__} changed state[{name!r}] during a trial, but a "
                    "world must be pure: its true means are read once, before the first round. "
                    "For means that change, let `offer` choose among decision sets"
                )


def _write_count(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version
