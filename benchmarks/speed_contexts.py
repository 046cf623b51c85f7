"""The parts of speed.py with contexts, and their baselines, which give the mean regret."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from baselines import Compiled, combine, first_greatest, on_threads
from common import report
from speed_common import fastest, simulation
from torch import Tensor

import torchband as tb


def contexts(options: Namespace) -> None:
    from sklearn.datasets import load_digits

    size = {"rounds": 200, "trials": 4000}
    ours = simulation(tb.RandomContextBandit(6, 12), tb.LinUCB(), engine="fused", **size)
    peers = {tile: _jax_linucb(6, 12, tile=tile, **size) for tile in (250, 1000)}
    rows = [["Fresh contexts", "JAX, tiled", *_compare(ours, peers, **size)]]

    images, digits = map(torch.from_numpy, load_digits(return_X_y=True))
    x = images / 16
    size = {"rounds": 300, "trials": 100}

    def with_setup() -> tb.Run:
        bandit = tb.ClassificationBandit(x, digits)
        return tb.simulate(bandit, tb.LinUCB(), device=options.device, progress=False, **size)

    data = x.to(options.device, torch.float32), digits.to(options.device)
    for name, product in ("torch loop, plain", _by_einsum), ("torch loop, tuned", _by_rows):
        loop = partial(_torch_linucb, *data, product, **size)
        rows.append(["Digits", name, *_compare(with_setup, {0: loop}, **size)])
    header = ["World", "Baseline", "Baseline, ns", "torchband, ns", "Times as fast"]
    report("LinUCB with contexts: one round of one trial", header, rows)


def _compare(ours: Any, peers: dict[int, Any], rounds: int, trials: int) -> list[float]:
    """Nanoseconds for the best peer and for torchband, and their ratio."""
    run = ours()
    for peer in peers.values():
        regret = peer().sum()
        if abs(regret - float(run.regret[-1])) > 5 * 2**0.5 * float(run.regret_stderr[-1]):
            raise SystemExit(f"a baseline disagrees: a regret of {regret} against {run.regret[-1]}")
    own_time, *peer_times = fastest({"ours": ours} | peers, repeats=2).values()
    scale = 1e9 / (rounds * trials)
    return [min(peer_times) * scale, own_time * scale, min(peer_times) / own_time]


def _by_einsum(inverses: Tensor, rows: Tensor) -> Tensor:
    return torch.einsum("tkij,tj->tki", inverses, rows)


def _by_rows(inverses: Tensor, rows: Tensor) -> Tensor:
    """The same product for symmetric matrices, in the form for which BLAS is fastest."""
    return (rows[:, None, None] @ inverses).squeeze(2)


def _torch_linucb(x: Tensor, labels: Tensor, product: Any, rounds: int, trials: int) -> np.ndarray:
    """One inverse for each class, updated by Sherman–Morrison."""
    generator = torch.Generator(x.device).manual_seed(0)
    classes, dim = int(labels.max()) + 1, x.shape[1]
    inverses = torch.eye(dim).to(x).repeat(trials * classes, 1, 1)
    estimates = x.new_zeros(trials * classes, dim)
    first_of_trial = classes * torch.arange(trials, device=x.device)
    regrets = []
    for _ in range(rounds):
        rows = torch.randint(len(x), (trials,), generator=generator, device=x.device)
        row = x[rows].unsqueeze(1)
        gains = product(inverses.view(trials, classes, dim, dim), row[:, 0])
        variances = (gains * row).sum(-1)
        means = (estimates.view(trials, classes, dim) * row).sum(-1)
        choice = (means + variances.sqrt()).argmax(-1)
        reward = (choice == labels[rows]).to(x.dtype)
        places = first_of_trial + choice
        gain = gains.flatten(0, 1)[places]
        scaled = gain / (1 + variances.flatten()[places, None])
        estimates.index_add_(0, places, scaled * (reward - means.flatten()[places])[:, None])
        inverses.index_add_(0, places, gain[:, :, None] * scaled[:, None], alpha=-1)
        regrets.append(1 - reward.mean())
    return torch.stack(regrets).cpu().numpy()


def _jax_linucb(dim: int, arm_count: int, rounds: int, trials: int, tile: int) -> Compiled:
    """In float64 with normals drawn in float32, as torchband plays, and with the trials last."""
    import jax
    import jax.numpy as jnp

    def unit_vectors(key: Any, *shape: int) -> Any:
        normals = jax.random.normal(key, (dim, *shape, tile), jnp.float32).astype(float)
        return normals * jax.lax.rsqrt(combine(normals, normals))

    def run(key: Any) -> Any:
        theta = unit_vectors(key)

        def play(state: Any, step: Any) -> Any:
            inverse, estimate, cumulative = state
            for_arms, for_noise = jax.random.split(jax.random.fold_in(key, step))
            # The barrier keeps XLA from drawing the arms again for each of their uses.
            arms = jax.lax.optimization_barrier(unit_vectors(for_arms, arm_count))
            squares = combine([combine(row, arms) for row in inverse], arms)
            choice = first_greatest(combine(arms, estimate) + jnp.sqrt(squares))
            x = jnp.take_along_axis(arms, choice[None, None], axis=1)[:, 0]
            gain = combine(inverse, x)
            scaled = gain / (1 + combine(gain, x))
            mean = combine(x, theta)
            noise = jax.random.normal(for_noise, (tile,), jnp.float32)
            estimate += scaled * (mean + noise - combine(x, estimate))
            inverse -= gain[:, None] * scaled
            error = combine(estimate - theta, estimate - theta)
            regret = combine(arms, theta).max(0) - mean
            cumulative += regret
            records = (regret.mean(), (cumulative**2).mean(), error.mean(), (error**2).mean())
            return (inverse, estimate, cumulative), records

        start = (jnp.eye(dim)[:, :, None] * jnp.ones(tile), 0 * theta, jnp.zeros(tile))
        return jax.lax.scan(play, start, jnp.arange(1, rounds + 1))[1]

    keys = list(jax.random.split(jax.random.key(0), trials // tile))
    with jax.enable_x64(True):
        program = jax.jit(run).lower(keys[0]).compile()
    return partial(on_threads, lambda key: np.asarray(program(key)[0]), keys)
