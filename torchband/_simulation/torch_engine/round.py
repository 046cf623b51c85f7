"""One round for a tile of trials: the definition that the fused engine is tested against."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchband._actions.arms import as_fixed_arms
from torchband._actions.protocol import ActionSet
from torchband._estimation.recursive import Fit, Innovation, estimated_noise_std
from torchband._estimation.reward_range import RewardRange
from torchband._estimation.tally import Tally
from torchband._linalg.batched import dot, trials_last
from torchband._models.record import ArmRecord
from torchband._policies.protocol import Context, checked_act, checked_observe, observes
from torchband._policies.reward_seeking import OFUL
from torchband._simulation.job import Job
from torchband._simulation.torch_engine.carry import Carry, World, scored
from torchband._simulation.widths import Widths
from torchband._stopping.least_squares import Moments
from torchband._worlds.protocol import checked_rewards
from torchband._worlds.truth import Truth

Play = Callable[[World, Carry, Tensor, Tensor], tuple[Carry, Tensor]]
"""From noise and normals to the next carry and sums, for one round or a stretch of them."""


def in_turn(play_round: Play) -> Play:
    """Play a stretch, with noise (n, size) and normals (n, draws, size). Its sums are (n, 4)."""

    def play(world: World, carry: Carry, noise: Tensor, normals: Tensor) -> tuple[Carry, Tensor]:
        rows = []
        for eta, draws in zip(noise, normals.mT, strict=True):
            carry, sums = play_round(world, carry, eta, draws)
            rows.append(sums)
        return carry, torch.stack(rows)

    return play


class _Pull(NamedTuple):
    """One action for each trial, and what came of it."""

    choice: Tensor
    x: Tensor
    reward: Tensor
    residual: Tensor
    """The reward less ⟨x, θ⟩."""
    regret: Tensor


class Round:
    """A pure step, with all that depends on the job settled beforehand so that it compiles."""

    def __init__(self, job: Job, *, whole_fit: bool = False) -> None:
        """`whole_fit` turns off the shortcuts that leave fields of the fit out of date."""
        self._bandit = job.bandit
        self._policy = job.policy
        self._actions = job.actions
        self._stop = job.stop
        self._noise_std = job.noise_std
        self._known_noise = job.known_noise
        self._draws = job.draws
        self._plainly_linear = job.plainly_linear
        self._changing_arms = job.changing_arms
        self._context_draws = job.context_draws
        self._keeps_tally = job.keeps_tally
        self._reads_rewards = job.keeps_tally or job.watches_rewards or observes(job.policy)
        keeps_widths = job.keeps_widths and not whole_fit
        self._arms_with_widths = as_fixed_arms(job.actions) if keeps_widths else None
        self._watches_rewards = job.watches_rewards
        self._builtin = job.builtin_policy
        self._reads_totals = (
            whole_fit or not self._builtin or job.noise_std is None or isinstance(job.policy, OFUL)
        )
        self._isotropic = job.isotropic and not whole_fit
        self._regularizer_norm = job.regularizer.largest_eigenvalue
        self._prior_root = job.prior_root[:0, :0] if self._isotropic else job.prior_root

    def begin(self, truth: Truth, live: Tensor) -> tuple[World, Carry]:
        world = self._world(truth)
        carry = self.with_fresh_widths(self._first_carry(truth.theta, live))
        blank_offer = torch.zeros_like(live, dtype=torch.int64)
        if self._context_draws:
            blank_offer = truth.theta.new_zeros(len(live), self._context_draws)
        offered = self._actions.offered(blank_offer)
        normals = truth.theta.new_zeros(len(live), self._draws)
        state = self._policy.init(self._context(world, carry, offered, normals))
        return world, carry._replace(policy_state=state)

    def play(
        self, world: World, carry: Carry, noise: Tensor, normals: Tensor
    ) -> tuple[Carry, Tensor]:
        """One round, from noise (size,) and normals (size, draws). Also a row of sums."""
        offered = self._actions
        decision_set = None
        if self._context_draws:
            offered = offered.offered(normals[:, self._draws :])
        elif self._changing_arms:
            decision_set = self._bandit.offer(world.state, normals[:, -1])
            offered = offered.offered(decision_set)
        context = self._context(world, carry, offered, normals[:, : self._draws])
        choice, state = checked_act(self._policy, carry.policy_state, context)
        pull = self._pull(world, offered, decision_set, choice, noise)
        carry = self._recorded(self._fitted(carry, pull), offered, pull)
        state = checked_observe(self._policy, state, choice, pull.reward)
        error = dot(carry.fit.error, carry.fit.error)
        return scored(carry._replace(policy_state=state), error, pull.regret)

    def with_fresh_widths(self, carry: Carry) -> Carry:
        """Recompute the widths. The driver decides when, as a compiled round cannot branch."""
        if self._arms_with_widths is None:
            return carry
        return carry._replace(widths=Widths.fresh(self._arms_with_widths, carry.fit.root))

    def scattered(self, carry: Carry) -> Tensor:
        """`Evidence.scattered`. The noise of a linear world scatters unless it is zero."""
        if carry.reward_range is None or self._known_noise:
            return torch.ones_like(carry.live, dtype=torch.bool)
        return carry.reward_range.scattered

    def record(self, carry: Carry) -> ArmRecord | None:
        arms = as_fixed_arms(self._actions)
        if carry.tally is None or arms is None:
            return None
        return ArmRecord(
            arms=arms,
            tally=carry.tally,
            noise_std=self._noise_std,
            scattered=self.scattered(carry),
            memo=carry.memo,
        )

    def _world(self, truth: Truth) -> World:
        theta = truth.theta
        if truth.table is not None:
            best_reward = truth.table.amax(-1)
        elif self._context_draws:
            best_reward = theta.new_zeros(1)  # each round has its own
        else:
            best_reward = _best_reward(self._actions, theta)
        noise_std = None
        if self._noise_std is not None:
            noise_std = theta.new_full((len(theta),), self._noise_std)
        return World(theta, truth.table, best_reward, noise_std, truth.state)

    def _first_carry(self, theta: Tensor, live: Tensor) -> Carry:
        basis = self._actions.basis
        size = len(theta)
        arm_count = self._actions.arm_count
        has_rule = self._stop is not None
        return Carry(
            round=theta.new_zeros((), dtype=torch.int64),
            fit=Fit.start(theta, self._prior_root),
            flat_fit=Fit.start(theta, basis.flat_root) if self._policy.least_squares else None,
            moments=Moments.zeros(theta, basis.rank, self._isotropic) if has_rule else None,
            tally=Tally.zeros(size, arm_count, theta.device) if self._keeps_tally else None,
            reward_range=RewardRange.empty(theta[:, 0]) if self._watches_rewards else None,
            policy_state={},
            live=live.to(theta.dtype),
            regret=theta.new_zeros(size, dtype=torch.float64),
            pulls=theta.new_zeros(arm_count) if arm_count else None,
            squared_norms=None if arm_count or self._builtin else theta.new_zeros(size),
        )

    def _pull(
        self,
        world: World,
        offered: ActionSet,
        decision_set: Tensor | None,
        choice: Tensor,
        noise: Tensor,
    ) -> _Pull:
        x = offered.vector(choice)
        if x.stride(0) != 1:
            x = trials_last(x)
        fitted = dot(x, world.theta)
        if world.table is None:
            mean = fitted
            best = world.best_reward
            if self._context_draws:
                # A copy, since a compiled loop may not take both θ and a view of it.
                best = _best_reward(offered, world.theta.clone())
        else:
            row = torch.zeros_like(choice) if decision_set is None else decision_set
            mean = entries(world.table.flatten(1), row * offered.arm_count + choice)
            best = entries(world.best_reward, row)
        regret = best - mean
        if self._plainly_linear:
            # Taking the noise as it is spares the digits that reward − fitted would lose.
            reward = mean + noise if self._reads_rewards else mean[:0]
            return _Pull(choice, x, reward, residual=noise, regret=regret)
        reward = checked_rewards(self._bandit, world.state, choice, mean, noise)
        return _Pull(choice, x, reward, residual=reward - fitted, regret=regret)

    def _fitted(self, carry: Carry, pull: _Pull) -> Carry:
        if self._isotropic:
            blocks = (carry.round // self._actions.dim).to(pull.x.dtype)
            eigenvalue = blocks + self._regularizer_norm
            fit = carry.fit.updated_along_eigenvector(pull.x, pull.residual, eigenvalue)
        else:
            innovation = carry.fit.innovation(pull.x, pull.residual)
            fit = self._updated(carry.fit, innovation)
            if carry.widths is not None and self._arms_with_widths is not None:
                carry = carry._replace(
                    widths=carry.widths.updated(self._arms_with_widths, innovation)
                )
        flat_fit = carry.flat_fit
        if flat_fit is not None:
            flat_fit = self._updated(flat_fit, flat_fit.innovation(pull.x, pull.residual))
        return carry._replace(fit=fit, flat_fit=flat_fit)

    def _updated(self, fit: Fit, innovation: Innovation) -> Fit:
        # A user's state might hold on to the root, and compiled code is slower in place.
        fit = fit.updated(innovation, overwrite=self._builtin and not torch.compiler.is_compiling())
        return fit.with_totals(innovation) if self._reads_totals else fit

    def _recorded(self, carry: Carry, offered: ActionSet, pull: _Pull) -> Carry:
        if carry.moments is not None:
            features = pull.x if offered.basis.is_identity else offered.in_basis(pull.choice)
            carry = carry._replace(moments=carry.moments.updated(features, pull.residual))
        if carry.tally is not None:
            carry = carry._replace(
                tally=carry.tally.with_pulls(pull.choice, pull.reward), memo=None
            )
        if carry.reward_range is not None:
            reward_range = carry.reward_range.with_rewards(pull.reward.unsqueeze(-1))
            carry = carry._replace(reward_range=reward_range)
        if carry.pulls is not None:
            carry = carry._replace(pulls=carry.pulls.index_add(0, pull.choice, carry.live))
        if carry.squared_norms is not None:
            carry = carry._replace(squared_norms=carry.squared_norms.maximum(dot(pull.x, pull.x)))
        return carry

    def _context(self, world: World, carry: Carry, offered: ActionSet, normals: Tensor) -> Context:
        fit = carry.fit if carry.flat_fit is None else carry.flat_fit
        noise_std = world.noise_std
        if noise_std is None:
            noise_std = estimated_noise_std(fit.objective, carry.round)
            if carry.reward_range is not None and not self._plainly_linear:
                noise_std = carry.reward_range.for_policies(noise_std, carry.round)
        return Context(
            estimate=world.theta + fit.error,
            root=fit.root,
            log_det=fit.log_det,
            noise_std=noise_std,
            normals=normals,
            round=carry.round,
            actions=offered,
            regularizer_norm=self._regularizer_norm,
            stop=self._stop,
            record=self.record(carry),
            widths=None if carry.widths is None else carry.widths.values(),
        )


def _best_reward(actions: ActionSet, theta: Tensor) -> Tensor:
    return dot(actions.vector(actions.best(theta)), theta)


def entries(table: Tensor, columns: Tensor) -> Tensor:
    """One entry for each trial, from a table (trials or 1, m)."""
    return table.expand(len(columns), -1).gather(-1, columns.unsqueeze(-1)).squeeze(-1)
