"""Time torchband against the baselines in one run. docs/performance.md holds the output."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import baselines
import numpy as np
import torch
from common import describe_machine, medians, report, seconds, soare

import torchband as tb

ROUNDS, TRIALS = 3000, 100_000
Row = list[object]


def simulator(policy: tb.Policy, device: str, **options: object) -> Callable[..., np.ndarray]:
    def run(dim: int, rounds: int, trials: int) -> np.ndarray:
        bandit, size = tb.LinearBandit(dim), {"rounds": rounds, "trials": trials}
        return (
            tb.simulate(bandit, policy, device=device, progress=False, **size, **options)
            .mse.cpu()
            .numpy()
        )

    return run


def greedy(device: str) -> None:
    """Everything at the paper's size but the plain loop and MABWiser, which are scaled up."""
    works = {
        "fused": simulator(tb.GreedyOFU(), "cpu", engine="fused"),
        "torch, compiled": simulator(tb.GreedyOFU(), device, compile=True),
        "torch": simulator(tb.GreedyOFU(), device, engine="torch"),
        **{f"JAX, {n}": partial(baselines.jax_scan, layout=n) for n in ("first", "last", "tiled")},
        "plain torch loop": partial(baselines.torch_loop, baselines.greedy, device=device),
        "MABWiser": baselines.library_loop,
    }
    sizes = dict.fromkeys(works, (ROUNDS, TRIALS))
    sizes |= {"plain torch loop": (300, TRIALS), "MABWiser": (20, 200)}
    runs = {name: partial(work, 5, *sizes[name]) for name, work in works.items()}
    # This first pass also compiles. Round 10 comes before rounding moves greedy's curve.
    curves = {name: run() for name, run in runs.items()}
    for name, curve in curves.items():
        tolerance = 6 * 0.6 / sizes[name][1] ** 0.5  # the squared error's s.d. is about 0.6
        if abs(curve[9] - curves["fused"][9]) > tolerance:
            raise SystemExit(f"{name} disagrees: {curve[9]} against {curves['fused'][9]}")
    times = medians(runs)
    times = {name: times[name] * ROUNDS * TRIALS / np.prod(sizes[name]) for name in works}
    jax = min(times["JAX, first"], times["JAX, last"])
    report(
        "Greedy OFU at the paper's size",
        ["", "Seconds", "× plain loop", "× JAX, better layout", "× JAX, tiled", "MSE at 10"],
        (
            [
                name,
                t,
                times["plain torch loop"] / t,
                jax / t,
                times["JAX, tiled"] / t,
                float(curves[name][9]),
            ]
            for name, t in times.items()
        ),
    )
    pair = medians(
        {
            "fused": runs["fused"],
            "noise alone": partial(baselines.noise_alone, ROUNDS, TRIALS, "cpu"),
        },
        9,
    )
    report(
        "Against drawing the noise",
        ["", "Seconds", "Time / noise"],
        ([n, t, t / pair["noise alone"]] for n, t in pair.items()),
    )


def policies(device: str) -> None:
    def rows() -> Iterator[Row]:
        loop = partial(baselines.torch_loop, baselines.oful, 5, 300, 5000, device)
        slow = seconds(lambda: curves.append(loop())) * ROUNDS * TRIALS / (300 * 5000)
        yield ["OFUL, torch loop on `eigh` (scaled up)", slow, float(curves[0][299]), ""]
        for policy in tb.OFUL(), tb.Thompson(), tb.Uniform(), tb.Orthogonal():
            run = simulator(policy, "cpu", engine="fused")
            taken = seconds(lambda run=run: curves.append(run(5, ROUNDS, TRIALS)))
            speedup = slow / taken if isinstance(policy, tb.OFUL) else ""
            yield [f"{type(policy).__name__}, fused", taken, float(curves[-1][299]), speedup]
        if abs(curves[0][299] / curves[1][299] - 1) > 0.05:
            raise SystemExit("the two OFUL simulators disagree")

    curves: list[np.ndarray] = []
    report(
        "Other policies at the paper's size", ["", "Seconds", "MSE at 300", "× torch loop"], rows()
    )


def dimensions(device: str) -> None:
    def rows() -> Iterator[Row]:
        for dim in 2, 5, 10, 20, 50, 100, 200:
            row: Row = [dim]
            for policy, budget in (tb.GreedyOFU(), 2e6 / dim**2), (tb.Orthogonal(), 2e6 / dim):
                trials = int(np.clip(budget, 512, 50_000))
                for engine, where in ("fused", "cpu"), ("torch", device):
                    run = simulator(policy, where, engine=engine)
                    run(dim, 1, 1)
                    row.append(seconds(partial(run, dim, 200, trials)) * 1e9 / (200 * trials))
            yield row

    header = ["d", "Greedy, fused", "Greedy, torch", "Orthogonal, fused", "Orthogonal, torch"]
    report("Nanoseconds for one round of one trial", header, rows())


def in_new_process(statement: str, **environment: str) -> tuple[float, float]:
    """Seconds and peak MB of a whole process."""
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    command = [sys.executable, "-c", f"import torchband as tb; {statement}; {peak}"]
    output: list[bytes] = []
    taken = seconds(
        lambda: output.append(subprocess.check_output(command, env=os.environ | environment))
    )
    return taken, int(output[0].split()[-1]) / 1000


def scaling(device: str) -> None:
    def rows() -> Iterator[Row]:
        for engine, where, base in ("fused", "cpu", ROUNDS), ("torch", device, ROUNDS // 10):
            run = simulator(tb.GreedyOFU(), where, engine=engine)
            sizes = [(base, TRIALS), (10 * base, TRIALS), (base, 10 * TRIALS)]
            run(5, *sizes[0])
            times = medians({str(size): partial(run, 5, *size) for size in sizes})
            for rounds, trials in sizes:
                call = f"{rounds=}, {trials=}, {engine=}, device={where!r}"
                _, peak = in_new_process(f"tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), {call})")
                taken = times[str((rounds, trials))]
                yield [
                    engine,
                    f"{rounds:,}",
                    f"{trials:,}",
                    taken,
                    taken / times[str(sizes[0])],
                    peak,
                ]

    report(
        "Ten times the work",
        ["Engine", "Rounds", "Trials", "Seconds", "Time / first row", "Peak MB"],
        rows(),
    )


def start(device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "TORCHINDUCTOR_CACHE_DIR": f"{folder}/torch",
        }

        def command(*flags: str) -> None:
            line = [sys.executable, "-m", "torchband", *flags]
            subprocess.run(line, env=os.environ | caches, stdout=subprocess.DEVNULL, check=True)

        def rows() -> Iterator[Row]:
            out = f"{folder}/out"
            size = f"rounds=2, trials={TRIALS}, {device=}"
            compiled = f"tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), {size}, compile=True)"
            works = {
                "`torchband --help`": partial(command, "--help"),
                "`torchband simulate --out DIR`": partial(command, "simulate", "--out", out),
                "two rounds with `compile=True`": partial(in_new_process, compiled, **caches),
            }
            for name, work in works.items():
                yield [name, seconds(work), medians({name: work})[name]]

        report("Whole processes", ["", "First run, s", "Later runs, s"], rows())


def vectorised(device: str) -> None:
    """Count the multiply-adds in a freshly compiled kernel; Numba cannot show a cached one."""
    import numba

    from torchband._simulation.fused import kernel, lanes

    tb.simulate(tb.LinearBandit(5), tb.GreedyOFU(), rounds=1, trials=1, engine="fused")
    signature = kernel.advance.signatures[0]
    code = numba.njit(signature, **lanes.OPTIONS)(kernel.advance.py_func).inspect_asm(signature)
    found = re.findall(r"vfn?m(?:add|sub)\d+([ps])[sd]\s.*%([xyz]mm)", code)
    kinds = {
        "512-bit": ("p", "zmm"),
        "256-bit": ("p", "ymm"),
        "128-bit": ("p", "xmm"),
        "scalar": ("s", "xmm"),
    }
    report(
        "Multiply-add instructions in the fused kernel (x86)",
        list(kinds),
        [[found.count(k) for k in kinds.values()]],
    )


def stop_rules(device: str) -> None:
    """ε is such that trials stop near the end, so that hardly a round is skipped."""

    def rows() -> Iterator[Row]:
        estimate, action = tb.EstimateWithin(0.029, 0.05), tb.BestAction(0.013, 0.05)
        cases = [{}, {"stop": estimate}, {"stop": action}, {"stop": estimate, "known_noise": False}]
        on_ball = [tb.Orthogonal(), tb.GreedyOFU(), tb.Uniform(), tb.Thompson()]
        for engine, where, trials, options, chosen in (
            ("fused", "cpu", 30_000, {"engine": "fused"}, on_ball),
            ("torch", device, 4096, {"engine": "torch"}, on_ball),
            ("torch, compiled", device, 16_384, {"compile": True}, on_ball[:2]),
        ):
            for policy in chosen:
                runs = [simulator(policy, where, **options, **case) for case in cases]
                for run in runs:
                    run(5, 5, trials)
                works = {str(i): partial(run, 5, ROUNDS, trials) for i, run in enumerate(runs)}
                plain, *others = medians(works).values()
                yield [engine, type(policy).__name__, *(taken / plain for taken in others)]

    header = ["Engine", "Policy", "EstimateWithin", "BestAction", "EstimateWithin, σ unknown"]
    report("Time with a stop rule over time without", header, rows())


def arms(device: str) -> None:
    vectors, theta = soare(6)
    bandit, generator = tb.LinearBandit(arms=vectors, theta=theta), torch.Generator().manual_seed(0)
    many = torch.randn(100_000, 10, generator=generator, dtype=torch.float64)
    options = {"rounds": 10**5, "trials": 1000, "stop": tb.BestAction(0, 0.01), "device": device}
    works = {
        "1,000 trials of Soare(6, 0.1, 2)": partial(tb.simulate, bandit, tb.LinGapE(), **options),
        "D-optimal design, 10⁵ arms, d = 10": partial(tb.optimal_design, many),
    }
    # So noisy that no trial stops. A check looks at every arm, and a round of Uniform does not.
    noisy = tb.LinearBandit(arms=many[:300, :5], noise_std=100.0)
    uniform = partial(tb.simulate, noisy, tb.Uniform(), rounds=ROUNDS, trials=200, device=device)
    works["Uniform on 300 arms, 200 trials"] = uniform
    works["the same with BestAction"] = partial(uniform, stop=options["stop"])
    report("Finite arms", ["", "Seconds"], medians(works).items())

    def rows() -> Iterator[Row]:
        for count in 10, 100, 1000, 10_000:
            trials = 100_000 // count
            world = f"tb.LinearBandit(arms=__import__('torch').randn({count}, 10))"
            _, peak = in_new_process(
                f"tb.simulate({world}, tb.LinGapE(), rounds=20, trials=200, {device=})"
            )
            work = partial(
                tb.simulate,
                tb.LinearBandit(arms=many[:count]),
                tb.LinGapE(),
                rounds=50,
                trials=trials,
                device=device,
            )
            taken = medians({"": work})[""] / (50 * trials)
            yield [f"{count:,}", taken * 1e6, taken * 1e9 / count, peak]

    report(
        "A round of LinGapE, d = 10",
        ["K", "µs a trial", "ns a trial and arm", "Peak MB, 200 trials"],
        rows(),
    )


SECTIONS = [greedy, policies, dimensions, scaling, start, vectorised, stop_rules, arms]

if __name__ == "__main__":
    names = [section.__name__ for section in SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--device", default="cpu", help="for all that runs on torch, such as cuda")
    chosen = parser.parse_args()
    if chosen.device.startswith("cuda") and not torch.cuda.is_available():
        print("Skipped: --device cuda needs a CUDA device")
        raise SystemExit
    describe_machine()
    for section in SECTIONS:
        if section.__name__ in chosen.only:
            section(chosen.device)
