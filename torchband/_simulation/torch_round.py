"""One round for a tile of trials: the definition that the fused engine is tested against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchband._actions.arms import Arms
from torchband._estimation.recursive import Fit, estimated_noise_std
from torchband._linalg.batched import dot, take, trials_last
from torchband._policies.builtin import is_builtin
from torchband._policies.protocol import Context, State, checked_act
from torchband._simulation.job import Job
from torchband._stopping.evidence import Moments


class World(NamedTuple):
    """What no round changes."""

    theta: Tensor
    best_reward: Tensor
    noise_std: Tensor | None

    def of(self, trials: Tensor) -> "World":
        return World._make(None if part is None else take(part, trials) for part in self)


class Carry(NamedTuple):
    """What passes from round to round."""

    round: Tensor
    fit: Fit
    flat_fit: Fit | None
    """The fit that a `least_squares` policy sees."""
    moments: Moments | None
    """Sums since the stop rule was last asked."""
    policy_state: State
    live: Tensor
    """1 for the trials that count, and 0 for the others."""
    pulls: Tensor | None
    squared_norms: Tensor | None
    """The largest action of a user's policy, kept on the device and checked at the end."""

    def of(self, trials: Tensor) -> "Carry":
        """Only for a policy with no state: there is no telling which of its axes are trials."""

        def part(value: Any) -> Any:
            if isinstance(value, Fit | Moments):
                return type(value)(*map(part, value))
            return None if value is None else take(value, trials)

        per_trial = ("fit", "flat_fit", "moments", "live", "squared_norms")
        return self._replace(**{name: part(getattr(self, name)) for name in per_trial})


Play = Callable[[World, Carry, Tensor, Tensor], tuple[Carry, Tensor]]
"""From noise and normals to the next carry and sums, for one round or a stretch of them."""


def in_turn(play_round: Play) -> Play:
    """Play a stretch, with noise (n, size) and normals (n, draws, size). Its sums are (n, 3)."""

    def play(world: World, carry: Carry, noise: Tensor, normals: Tensor) -> tuple[Carry, Tensor]:
        rows = []
        for eta, draws in zip(noise, normals.mT, strict=True):
            carry, sums = play_round(world, carry, eta, draws)
            rows.append(sums)
        return carry, torch.stack(rows)

    return play


class Round:
    """A pure step, with all that depends on the job settled beforehand so that it compiles."""

    def __init__(self, job: Job, *, whole_fit: bool = False) -> None:
        """`whole_fit` keeps up every field of the fit, even where the policy reads none."""
        self._policy, self._actions, self._stop = job.policy, job.actions, job.stop
        self._builtin = is_builtin(job.policy)
        self._isotropic = job.isotropic and not whole_fit
        self._regularizer_norm = job.regularizer.largest_eigenvalue
        self._prior_root = job.prior_root[:0, :0] if self._isotropic else job.prior_root
        self._noise_std, self._draws = job.noise_std, job.draws

    def begin(self, theta: Tensor, live: Tensor) -> tuple[World, Carry]:
        actions, size = self._actions, len(theta)
        noise_std = None if self._noise_std is None else theta.new_full((size,), self._noise_std)
        world = World(theta, dot(actions.vector(actions.best(theta)), theta), noise_std)
        carry = Carry(
            theta.new_zeros((), dtype=torch.int64),
            Fit.start(theta, self._prior_root),
            Fit.start(theta, actions.frame.flat_root) if self._policy.least_squares else None,
            Moments.zeros(theta, actions.frame.rank, self._isotropic) if self._stop else None,
            {},
            live.to(theta.dtype),
            theta.new_zeros(len(actions)) if isinstance(actions, Arms) else None,
            None if isinstance(actions, Arms) or self._builtin else theta.new_zeros(size),
        )
        context = self._context(world, carry, theta.new_zeros(size, self._draws))
        return world, carry._replace(policy_state=self._policy.init(context))

    def play(
        self, world: World, carry: Carry, noise: Tensor, normals: Tensor
    ) -> tuple[Carry, Tensor]:
        """One round, from noise (size,) and normals (size, draws). Also a row of sums."""
        actions = self._actions
        round, fit, flat_fit, moments, state, live, pulls, squared_norms = carry
        choice, state = checked_act(self._policy, state, self._context(world, carry, normals))
        x = actions.vector(choice)
        if x.stride(0) != 1:
            x = trials_last(x)
        # A user's state might hold on to the root, and compiled code is slower in place.
        overwrite = self._builtin and not torch.compiler.is_compiling()
        if self._isotropic:
            blocks = (round // actions.dim).to(x.dtype)
            fit = fit.updated_along_eigenvector(x, noise, blocks + self._regularizer_norm)
        else:
            fit = fit.updated(x, noise, overwrite)
        if flat_fit is not None:
            flat_fit = flat_fit.updated(x, noise, overwrite)
        if moments is not None:
            features = take(actions.features, choice) if isinstance(actions, Arms) else x
            moments = moments.updated(features, noise)
        if pulls is not None:
            pulls = pulls.index_add(0, choice, live)
        if squared_norms is not None:
            squared_norms = squared_norms.maximum(dot(x, x))
        error = (dot(fit.error, fit.error) * live).double()
        regret = ((world.best_reward - dot(x, world.theta)) * live).double()
        sums = torch.stack([error.sum(), dot(error, error), regret.sum()])
        return Carry(round + 1, fit, flat_fit, moments, state, live, pulls, squared_norms), sums

    def _context(self, world: World, carry: Carry, normals: Tensor) -> Context:
        fit = carry.fit if carry.flat_fit is None else carry.flat_fit
        noise_std = world.noise_std
        return Context(
            estimate=world.theta + fit.error,
            root=fit.root,
            log_det=fit.log_det,
            noise_std=(
                estimated_noise_std(fit.objective, carry.round) if noise_std is None else noise_std
            ),
            normals=normals,
            round=carry.round,
            actions=self._actions,
            regularizer_norm=self._regularizer_norm,
            stop=self._stop,
        )
