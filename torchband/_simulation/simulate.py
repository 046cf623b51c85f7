"""The front door of simulation: check the request, pick an engine, run it."""

import math

import torch

from torchband._base import checks
from torchband._policies.protocol import Policy
from torchband._simulation import memory
from torchband._simulation.distributed import run_sharded
from torchband._simulation.fused.scope import obstacle
from torchband._simulation.job import Job
from torchband._simulation.memory import ceil_div
from torchband._simulation.narrow_prior import warn_of_narrow_prior
from torchband._simulation.protocol import Engine
from torchband._simulation.request import check_job, outlined_job
from torchband._simulation.run import Run, finish
from torchband._simulation.runner import run_tiles, tile_spans, worker_count
from torchband._simulation.torch_engine.engine import TorchEngine
from torchband._stopping.protocol import StopRule
from torchband._worlds.protocol import Bandit


def simulate(
    bandit: Bandit,
    policy: Policy,
    *,
    rounds: int,
    trials: int,
    regularizer: checks.ArrayLike = 1.0,
    stop: StopRule | None = None,
    known_noise: bool = True,
    seed: int = 0,
    device: checks.Device = "cpu",
    dtype: torch.dtype = torch.float32,
    engine: str = "auto",
    compile: bool = False,
    progress: bool | None = None,
    group: "torch.distributed.ProcessGroup | None" = None,
) -> Run:
    """Play `policy` against `bandit` in many independent trials.

    Args:
        bandit: the world.
        policy: how actions are chosen.
        rounds: the length of a trial; with a stop rule, its budget.
        trials: how many trials.
        regularizer: W₀, positive definite: a number, a (d,) diagonal or a (d, d) matrix.
        stop: the stop rule. It is asked at least about every √t rounds, each trial stops on its
            own, and the run ends when all have.
        known_noise: if False, the policy and the rule must learn the size of the noise.
        seed: fixes θ, the arms on offer and the noise of each trial, whatever the policy or engine.
        device: "cpu" or a CUDA device. The results are there too.
        dtype: `torch.float32` or `torch.float64`. Arms are played in float64 either way, and so
            are the rows of a `ClassificationBandit` that are long beside the regularizer.
        engine: "torch", "fused", or "auto" for fused where it applies and is installed.
        compile: run the torch engine under `torch.compile`.
        progress: whether to show a bar. By default, for long runs on a terminal.
        group: a process group whose ranks share the trials. Each must make the same call, and
            each gets the whole result.

    Returns:
        Curves averaged over the trials, and how each trial ended.

    Raises:
        ValueError: if the policy or the rule does not suit the world, or `engine="fused"` cannot
            play them.
        MemoryError: before any work, if the run cannot fit in memory.

    Examples:
        >>> import torchband as tb
        >>> tb.simulate(tb.LinearBandit(5), tb.Orthogonal(), rounds=300, trials=1000)
        Run(1000 trials, 300 rounds, engine=..., final mse=0.08...)
    """
    job = outlined_job(
        bandit,
        policy,
        rounds=rounds,
        trials=trials,
        regularizer=regularizer,
        seed=seed,
        device=device,
        dtype=dtype,
        stop=stop,
        known_noise=known_noise,
    )
    processes = 1 if group is None else torch.distributed.get_world_size(group)
    chosen = _choose_engine(job, engine, compile, processes)
    _require_memory(job, chosen)
    check_job(job, dtype)
    if group is None:
        totals = run_tiles(job, chosen, tile_spans(job, chosen.tile_size), progress)
    else:
        totals = run_sharded(job, chosen, group, progress)
    run = finish(job, totals, chosen.name, dtype)
    warn_of_narrow_prior(job, totals.theta, run.regret)
    return run


def _choose_engine(job: Job, engine: str, compile: bool, processes: int) -> Engine:
    checks.one_of("engine", engine, ("auto", "torch", "fused"))
    reason = "compile=True is for the torch engine" if compile else obstacle(job)
    if engine != "torch" and reason is None:
        from torchband._simulation.fused.engine import FusedEngine  # imports Numba

        return FusedEngine(job)
    if engine == "fused":
        raise ValueError(f"engine='fused' does not apply: {reason}")
    return TorchEngine(job, compile, processes)


def _require_memory(job: Job, engine: Engine) -> None:
    workers = min(worker_count(engine), ceil_div(job.trials, engine.tile_size))
    vector = math.prod(job.estimate_shape) * job.dtype.itemsize
    per_trial = 3 * vector + 40 if job.stop is None else 6 * vector + 40 * (job.dim + 2)
    matrices = memory.matrix_needs(job.dim, job.arm_count)
    needs = {
        f"the results of trials={job.trials:,}": job.trials * per_trial,
        f"the curves of rounds={job.rounds:,}": job.rounds * 32 * (workers + 3),
        f"the working state at dim={job.dim}": workers * engine.tile_bytes,
    }
    memory.require(job.device, needs | matrices)
    if job.device.type != "cpu":
        memory.require(torch.device("cpu"), matrices)
