"""`Ridge` beside its peers, in float64. Each pair takes turns, and must agree on the result.

python benchmarks/ridge.py [--without-fast] [rows] [blocks] [batch] [arms] [outputs] [memory]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from common import describe_machine, report, seconds
from torch import Tensor

import torchband as tb

Line = tuple[object, ...]
HEADER = ("Work", "Peer", "Peer's time", "Ridge's time", "Ratio", "Largest difference")
UNITS = {"µs": 1e6, "ms": 1e3}
AGREEMENT = 1e-8
TURNS = 9
# NumPy, SciPy and torch each have threads that spin for a while after their work is done.
PAUSE = 0.15

PEAK_MEMORY = """
import resource, sys, numpy as np, pandas as pd, torch, torchband as tb
def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
kind, rows = sys.argv[1], int(sys.argv[2])
random = np.random.default_rng(0)
x, y = random.normal(size=(rows, 20)), random.normal(size=rows)
x = {"array": x, "tensor": torch.from_numpy(x), "frame": pd.DataFrame(x, copy=False)}[kind]
tb.Ridge(20).update(x[:1000], y[:1000])
before = peak()
tb.Ridge(20).update(x, y).estimate
print((peak() - before) / 1e6)
"""


def race(
    peer: Callable[[], object], ours: Callable[[], object], unit: str, calls: int = 1
) -> tuple[str, str, float, str]:
    """Both best times for one of `calls`, their ratio, and how far the results are apart."""
    difference = np.abs(np.asarray(peer()) - np.asarray(ours())).max()
    if not difference < AGREEMENT:
        raise AssertionError(f"the results differ by {difference}")
    turns = [(rested_seconds(peer), rested_seconds(ours)) for _ in range(TURNS)]
    peers_time, our_time = (min(times) / calls for times in zip(*turns, strict=True))
    shown = [f"{taken * UNITS[unit]:,.1f} {unit}" for taken in (peers_time, our_time)]
    return shown[0], shown[1], our_time / peers_time, f"{difference:.0e}"


def rested_seconds(work: Callable[[], object]) -> float:
    time.sleep(PAUSE)
    return seconds(work)


def one_row(dim: int, rows: int) -> Line:
    """Each library gets rows in its own form: dicts for river, tensors for `Ridge`."""
    from river.linear_model import BayesianLinearRegression

    random = np.random.default_rng(0)
    x, y = random.normal(size=(rows, dim)), random.normal(size=rows).tolist()
    dicts = [dict(enumerate(row)) for row in x.tolist()]
    tensors = torch.from_numpy(x).unbind()

    def peer() -> list[float]:
        model, predictions = BayesianLinearRegression(alpha=1, beta=1), []
        for row, target in zip(dicts, y, strict=True):
            model.learn_one(row, target)
            predictions.append(model.predict_one(row))
        return predictions

    def ours() -> list[float]:
        ridge, predictions = tb.Ridge(dim), []
        for row, target in zip(tensors, y, strict=True):
            ridge.update(row, target)
            predictions.append(ridge(row).item())
        return predictions

    return f"One row and a prediction, d = {dim}", "river", *race(peer, ours, "µs", rows)


def block(rows: int, dim: int) -> Line:
    from sklearn.linear_model import Ridge

    random = np.random.default_rng(0)
    x, y = random.normal(size=(rows, dim)), random.normal(size=rows)
    result = race(
        lambda: Ridge(alpha=1, fit_intercept=False).fit(x, y).coef_,
        lambda: tb.Ridge(dim).update(x, y).estimate,
        "ms",
    )
    return f"A block of {rows:,} × {dim}, and its estimate", "scikit-learn", *result


def batch(problems: int = 10**5, dim: int = 5, rounds: int = 10) -> Line:
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(rounds, problems, dim + 1, generator=generator, dtype=torch.float64)
    rows = [(part[:, :-1].contiguous(), part[:, -1].contiguous()) for part in data]
    inverse = torch.eye(dim, dtype=torch.float64).repeat(problems, 1, 1)
    theta = torch.zeros(problems, dim, dtype=torch.float64)
    ridge = tb.Ridge(dim, batch_shape=(problems,))

    def peer() -> Tensor:
        for x, y in rows:
            direction = (inverse @ x.unsqueeze(-1)).squeeze(-1)
            gain = direction / (1 + torch.linalg.vecdot(direction, x)).unsqueeze(-1)
            theta.addcmul_(gain, (y - torch.linalg.vecdot(x, theta)).unsqueeze(-1))
            inverse.addcmul_(gain.unsqueeze(-1), direction.unsqueeze(-2), value=-1)
        return theta

    def ours() -> Tensor:
        for x, y in rows:
            estimate = ridge.update(x, y).estimate
        return estimate

    work = f"One row and the estimate, {problems:,} problems, d = {dim}"
    return work, "Sherman–Morrison in torch", *race(peer, ours, "ms", rounds)


def model_for_each_arm(arms: int = 10, dim: int = 64, rounds: int = 1000) -> Iterator[Line]:
    """LinUCB with a model for each arm. All three versions must play the same arms."""
    generator = torch.Generator().manual_seed(0)
    data = torch.randn(rounds, dim + arms, generator=generator, dtype=torch.float64) / dim**0.5
    contexts, payoffs = data[:, :dim].contiguous().unbind(), data[:, dim:].tolist()
    identities = torch.eye(dim, dtype=torch.float64).repeat(arms, 1, 1)
    # Arms with no rows tie, and rounding would choose among them.
    preference = 1e-9 * torch.arange(arms, dtype=torch.float64)

    def plain() -> list[int]:
        """As the algorithm is usually written, with W⁻¹ and Σxy for each arm."""
        inverse, sums, played = identities.clone(), identities.new_zeros(arms, dim), []
        for x, rewards in zip(contexts, payoffs, strict=True):
            theta = (inverse @ sums.unsqueeze(-1)).squeeze(-1)
            arm = int((theta @ x + (inverse @ x @ x).sqrt() + preference).argmax())
            direction = inverse[arm] @ x
            inverse[arm] -= torch.outer(direction, direction) / (1 + direction @ x)
            sums[arm] += rewards[arm] * x
            played.append(arm)
        return played

    def tuned() -> list[int]:
        """It keeps θ, and its update reuses the products of its choice."""
        inverse, theta, played = identities.clone(), identities.new_zeros(arms, dim), []
        for x, rewards in zip(contexts, payoffs, strict=True):
            directions = inverse @ x
            means, variances = theta @ x, directions @ x
            arm = int((means + variances.sqrt() + preference).argmax())
            direction = directions[arm]
            scale = 1 / (1 + variances[arm].item())
            theta[arm].add_(direction, alpha=scale * (rewards[arm] - means[arm].item()))
            inverse[arm].addr_(direction, direction, alpha=-scale)
            played.append(arm)
        return played

    def ours() -> list[int]:
        ridge, played = tb.Ridge(dim, batch_shape=arms), []
        for x, rewards in zip(contexts, payoffs, strict=True):
            arm = int((ridge(x) + ridge.width(x) + preference).argmax())
            ridge.update(x, rewards[arm], index=arm)
            played.append(arm)
        return played

    work = f"Choose and update, {arms} arms, d = {dim}"
    yield work, "plain Sherman–Morrison in torch", *race(plain, ours, "µs", rounds)
    yield work, "Sherman–Morrison, tuned", *race(tuned, ours, "µs", rounds)


def many_outputs(outputs: int = 100, rows: int = 4096, dim: int = 128) -> Line:
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, dim, generator=generator, dtype=torch.float64)
    y = torch.randn(outputs, rows, generator=generator, dtype=torch.float64)
    result = race(
        lambda: tb.Ridge(dim).update(x, y[-1]).estimate,
        lambda: tb.Ridge(dim, batch_shape=outputs).update(x, y).estimate[-1],
        "ms",
    )
    return f"{outputs} outputs on one {rows:,} × {dim} design", "`Ridge` on one output", *result


def speeds(parts: list[str]) -> Iterator[Line]:
    if "rows" in parts:
        yield from map(one_row, (5, 20, 100, 500), (3000, 2000, 500, 100))
    if "blocks" in parts:
        yield from map(block, (10**6, 20_000), (20, 512))
    if "batch" in parts:
        yield batch()
    if "arms" in parts:
        yield from model_for_each_arm()
    if "outputs" in parts:
        yield many_outputs()


def extra_megabytes(kind: str, rows: int) -> float:
    """How far a block raises the peak memory of a new process that already holds it."""
    command = [sys.executable, "-c", PEAK_MEMORY, kind, str(rows)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["rows", "blocks", "batch", "arms", "outputs", "memory"]
    )
    parser.add_argument("--without-fast", action="store_true", help="hide Numba")
    options = parser.parse_args()
    if options.without_fast:
        sys.modules["numba"] = None  # type: ignore[assignment]
    describe_machine()
    # First, as a child process starts with its parent's peak, which would hide its own.
    if "memory" in options.parts:
        sizes = (300_000, 3_000_000)
        report(
            "Memory beyond the input, in MB, at d = 20",
            ("Input", *(f"{rows:,} rows" for rows in sizes)),
            (
                (kind, *(extra_megabytes(kind, rows) for rows in sizes))
                for kind in ("array", "tensor", "frame")
            ),
        )
    report("Speed", HEADER, speeds(options.parts))


if __name__ == "__main__":
    main()
