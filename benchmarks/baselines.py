"""The same simulation without torchband. Each gives the MSE at every round.

All record the squared error, its square and the regret. Those in JAX are compiled first, and
return the function to time. speed_contexts.py has the baselines for contexts.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

Choose = Callable[[int, Tensor, Tensor], Tensor]
Compiled = Callable[[], np.ndarray]


def greedy(step: int, estimate: Tensor, gram: Tensor) -> Tensor:
    return gram[0, step].sign().expand_as(estimate) if step < len(gram[0]) else normalize(estimate)


def oful(step: int, estimate: Tensor, gram: Tensor) -> Tensor:
    """The farthest point by `eigh` and Newton's method on the secular equation."""
    values, vectors = torch.linalg.eigh(gram)
    squares = ((values.log().sum(-1, keepdim=True) + 2 * math.log(20)).sqrt() + 1) ** 2 / values
    along = (estimate.unsqueeze(-2) @ vectors).squeeze(-2)
    along[:, 0] = along[:, 0].abs().clamp_min(1e-6).copysign(along[:, 0])
    weights, gaps = squares.sqrt() * along, squares[:, :1] - squares
    shift = (weights.abs() - gaps).amax(-1, keepdim=True)
    for _ in range(8):
        terms = (weights / (shift + gaps)).square()
        total = terms.sum(-1, keepdim=True)
        shift += (total.sqrt() - 1) * total / (terms / (shift + gaps)).sum(-1, keepdim=True)
    return normalize((vectors @ (along / (shift + gaps)).unsqueeze(-1)).squeeze(-1))


def torch_loop(choose: Choose, dim: int, rounds: int, trials: int, device: str) -> np.ndarray:
    """Batched tensors, and `linalg.solve` in every round."""
    generator = torch.Generator(device).manual_seed(0)
    theta = normalize(torch.randn(trials, dim, generator=generator, device=device))
    gram = torch.eye(dim, device=device).repeat(trials, 1, 1)
    moment, estimate, records = torch.zeros_like(theta), torch.zeros_like(theta), []
    for step in range(rounds):
        x = choose(step, estimate, gram)
        mean = torch.linalg.vecdot(x, theta)
        reward = mean + torch.randn(trials, generator=generator, device=device)
        gram.addcmul_(x.unsqueeze(-1), x.unsqueeze(-2))
        moment.addcmul_(x, reward.unsqueeze(-1))
        estimate = torch.linalg.solve(gram, moment.unsqueeze(-1)).squeeze(-1)
        error = (estimate - theta).square().sum(-1)
        records.append(torch.stack([error.mean(), error.square().mean(), 1 - mean.mean()]))
    return torch.stack(records)[:, 0].cpu().numpy()


def jax_scan(dim: int, rounds: int, trials: int, tile: int) -> Compiled:
    """Greedy by Sherman–Morrison in a jitted `scan`, with the trials last in memory.

    Tiles of `tile` trials are shared among threads.
    """
    import jax

    keys = list(jax.random.split(jax.random.key(0), trials // tile))
    program = _jax_program(dim, rounds, tile).lower(keys[0]).compile()
    return partial(on_threads, lambda key: np.asarray(program(key)[0]), keys)


def on_threads(play: Callable[[Any], np.ndarray], keys: list[Any]) -> np.ndarray:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return np.mean(list(pool.map(play, keys)), axis=0)


def _jax_program(dim: int, rounds: int, trials: int) -> Any:
    import jax
    import jax.numpy as jnp

    def run(key: Any) -> Any:
        theta = jax.random.normal(key, (dim, trials))
        theta /= jnp.sqrt(combine(theta, theta))

        def play(state: Any, step: Any) -> Any:
            inverse, estimate = state
            aim = estimate * jax.lax.rsqrt(combine(estimate, estimate))
            x = jnp.where(step < dim, (jnp.arange(dim) == step)[:, None], aim)
            gain = combine(inverse, x)
            mean = combine(x, theta)
            scaled = gain / (1 + combine(gain, x))
            noise = jax.random.normal(jax.random.fold_in(key, step), (trials,))
            estimate += scaled * (mean + noise - combine(x, estimate))
            inverse -= gain[:, None] * scaled
            error = combine(estimate - theta, estimate - theta)
            return (inverse, estimate), (error.mean(), (error**2).mean(), 1 - mean.mean())

        identity = jnp.eye(dim)[:, :, None] * jnp.ones(trials)
        return jax.lax.scan(play, (identity, 0 * theta), jnp.arange(rounds))[1]

    return jax.jit(run)


def jax_among_arms(policy: str, arms: Tensor, rounds: int, trials: int, tile: int) -> Compiled:
    """OFUL or Thompson in float64, tiled as above, and with torchband's own methods.

    Those are Potter's update, widths by rank-one updates, and normals drawn in float32.
    """
    import jax

    keys = list(jax.random.split(jax.random.key(0), trials // tile))
    with jax.enable_x64(True):
        program = _jax_arms_program(policy, rounds, tile).lower(keys[0], arms.numpy()).compile()

    def play(key: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(program(key, arms.numpy())[0])

    return partial(on_threads, play, keys)


def combine(rows: Any, weights: Any) -> Any:
    """A sum of products, unrolled: XLA reduces a short axis several times more slowly."""
    return sum(row * weight for row, weight in zip(rows, weights, strict=True))


def first_greatest(values: Any) -> Any:
    import jax.numpy as jnp

    # XLA's argmax is several times slower on the CPU than these two reductions.
    index = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return jnp.where(values == values.max(0), index, len(values)).min(0)


def _jax_arms_program(policy: str, rounds: int, trials: int) -> Any:
    import jax
    import jax.numpy as jnp

    def run(key: Any, arms: Any) -> Any:
        count, dim = arms.shape
        theta = jax.random.normal(key, (dim, trials))
        theta /= jnp.sqrt(combine(theta, theta))
        best = (arms @ theta).max(0)

        def play(state: Any, step: Any) -> Any:
            columns, estimate, squares, log_det = state
            shape = (1 + dim if policy == "Thompson" else 1, trials)
            normals = jax.random.normal(jax.random.fold_in(key, step), shape, jnp.float32)
            if policy == "Thompson":
                scores = arms @ (estimate + combine(columns, normals[1:]))
            else:
                radius = jnp.sqrt(log_det + 2 * math.log(20)) + 1
                scores = arms @ estimate + radius * jnp.sqrt(squares)
            x = arms.T[:, first_greatest(scores)]
            spread = combine(columns.swapaxes(0, 1), x)
            gain = combine(columns, spread)
            variance = 1 + combine(spread, spread)
            mean = combine(x, theta)
            estimate += gain * ((mean + normals[0] - combine(x, estimate)) / variance)
            columns -= spread[:, None] * (gain / (variance + jnp.sqrt(variance)))
            if policy == "OFUL":
                squares -= (arms @ gain) ** 2 / variance
                log_det += jnp.log(variance)
            error = combine(estimate - theta, estimate - theta)
            records = (error.mean(), (error**2).mean(), (best - mean).mean())
            return (columns, estimate, squares, log_det), records

        identity = jnp.eye(dim)[:, :, None] * jnp.ones(trials)
        squares = (arms**2).sum(1)[:, None] * jnp.ones((count, trials))
        start = (identity, 0 * theta, squares, jnp.zeros(trials))
        return jax.lax.scan(play, start, jnp.arange(rounds))[1]

    return jax.jit(run)


def library_loop(dim: int, rounds: int, trials: int) -> np.ndarray:
    """MABWiser's ridge model, told one reward at a time. It has no unit ball, so we choose x."""
    from mabwiser.mab import MAB, LearningPolicy

    random, errors, basis = np.random.default_rng(0), np.zeros((trials, rounds)), np.eye(dim)
    for trial in range(trials):
        theta, estimate = random.normal(size=dim), np.zeros(dim)
        theta /= np.linalg.norm(theta)
        model = MAB([0], LearningPolicy.LinGreedy(epsilon=0, l2_lambda=1))
        for step in range(rounds):
            x = basis[step] if step < dim else estimate / np.linalg.norm(estimate)
            model.partial_fit([0], [x @ theta + random.normal()], x[None])
            estimate = np.array([row[0] for row in model.predict_expectations(basis)])
            errors[trial, step] = np.square(estimate - theta).sum()
    return errors.mean(0)
