"""One round of a `ClassificationBandit`, in which each class has a fit of its own."""

import torch
from torch import Tensor

from torchband._estimation.recursive import Fit, Innovation
from torchband._linalg.batched import dot
from torchband._policies.protocol import Context, checked_act, checked_observe
from torchband._simulation.job import Job
from torchband._simulation.torch_engine.carry import Carry, World, scored
from torchband._simulation.torch_engine.round import entries
from torchband._worlds.protocol import checked_rewards
from torchband._worlds.truth import Truth


class ClassRound:
    """It plays as `Round` does, with a fit whose arrays have an axis for the class.

    The fit's `error` is (trials, K, d) and its `root` (trials, K, d, d). Its `log_det` is summed
    over the classes, as it would be for block-diagonal features.
    """

    def __init__(self, job: Job, rows: Tensor) -> None:
        self._bandit = job.bandit
        self._policy = job.policy
        self._actions = job.actions
        self._draws = job.draws
        self._noise_std = job.bandit.subgaussian_constant
        self._regularizer_norm = job.regularizer.largest_eigenvalue
        self._prior_root = job.prior_root
        self._rows = rows.to(job.device, job.dtype)
        if job.policy.least_squares:
            raise ValueError(
                f"{type(job.policy).__name__} needs a least-squares fit of fixed features, got "
                f"{job.actions.description}"
            )

    def begin(self, truth: Truth, live: Tensor) -> tuple[World, Carry]:
        assert truth.table is not None
        theta = truth.theta
        size, class_count, dim = theta.shape
        zeros = theta.new_zeros(size)
        noise_std = torch.full_like(zeros, self._noise_std)
        table = truth.table.to(theta.dtype)
        world = World(theta, table, table.amax(-1), noise_std, truth.state)
        roots = self._prior_root.expand(size, class_count, dim, dim).clone(
            memory_format=torch.contiguous_format
        )
        carry = Carry(
            round=theta.new_zeros((), dtype=torch.int64),
            fit=Fit(torch.zeros_like(theta), roots, log_det=zeros, objective=zeros[:0]),
            policy_state={},
            live=live.to(theta.dtype),
            regret=theta.new_zeros(size, dtype=torch.float64),
            pulls=theta.new_zeros(class_count, dtype=torch.float64),
        )
        normals = theta.new_zeros(size, self._draws)
        spreads = self._rows[0] @ roots
        context = self._context(world, carry, torch.zeros_like(spreads[..., 0]), spreads, normals)
        return world, carry._replace(policy_state=self._policy.init(context))

    def play(
        self, world: World, carry: Carry, noise: Tensor, normals: Tensor
    ) -> tuple[Carry, Tensor]:
        assert world.table is not None
        assert carry.pulls is not None
        row = self._bandit.offer(world.state, normals[:, -1])
        x = self._rows.index_select(0, row)
        predictions = _times(x, carry.fit.error.mT)
        spreads = _times(x.unsqueeze(1), carry.fit.root)
        context = self._context(world, carry, predictions, spreads, normals[:, :-1].to(x.dtype))
        choice, state = checked_act(self._policy, carry.policy_state, context)
        pulls = carry.pulls.index_add(0, choice, carry.live.double())
        mean = entries(world.table.flatten(1), row * self._actions.arm_count + choice)
        regret = entries(world.best_reward, row) - mean
        reward = checked_rewards(self._bandit, world.state, choice, mean, noise)
        carry = carry._replace(
            fit=_with_reward(carry.fit, choice, spreads, reward - entries(predictions, choice)),
            policy_state=checked_observe(self._policy, state, choice, reward),
            pulls=pulls,
        )
        return scored(carry, torch.zeros_like(regret), regret)

    def _context(
        self, world: World, carry: Carry, predictions: Tensor, spreads: Tensor, normals: Tensor
    ) -> Context:
        """The bandit that `Classes` describes, from each class's ⟨x, θ̂⟩ and rootᵀx."""
        assert world.noise_std is not None
        return Context(
            estimate=predictions,
            root=torch.linalg.vector_norm(spreads, dim=-1).diag_embed(),
            log_det=carry.fit.log_det,
            noise_std=world.noise_std,
            normals=normals,
            round=carry.round,
            actions=self._actions,
            regularizer_norm=self._regularizer_norm,
            stop=None,
        )


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """(..., m) times (..., m, n). BLAS is several times faster with a row than with a column."""
    return (vectors.unsqueeze(-2) @ matrices).squeeze(-2)


def _with_reward(fits: Fit, choice: Tensor, spreads: Tensor, surprise: Tensor) -> Fit:
    """Update the fit of each trial's chosen class, and touch no other."""
    size, class_count, _ = fits.error.shape
    places = torch.arange(0, size * class_count, class_count, device=choice.device) + choice
    errors = fits.error.flatten(0, 1)
    roots = fits.root.flatten(0, 1)
    spread = spreads.flatten(0, 1).index_select(0, places)
    gain = _times(spread, roots.index_select(0, places).mT)
    innovation = Innovation(spread, gain, 1 + dot(spread, spread), surprise)
    # The update only adds, so applied to a fit of zeros it gives the amounts to add.
    zero = surprise.new_zeros(())
    change = Fit(zero, zero, zero, zero).updated(innovation, overwrite=False)
    # A compiled loop may not write to its inputs.
    add = Tensor.index_add if torch.compiler.is_compiling() else Tensor.index_add_
    return fits._replace(
        error=add(errors, 0, places, change.error).view_as(fits.error),
        root=add(roots, 0, places, change.root.contiguous()).view_as(fits.root),
        log_det=fits.log_det + innovation.variance.log(),
    )
