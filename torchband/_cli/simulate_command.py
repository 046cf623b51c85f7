"""`torchband simulate`."""

import math
import time
from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

from torchband._base import checks, registry
from torchband._base.random import seeded_generator
from torchband._base.text import table
from torchband._cli.output import as_json, save_figure
from torchband._linalg.batched import direction
from torchband._policies.protocol import Policy
from torchband._policies.reward_seeking import OFUL, LinUCB, Thompson
from torchband._simulation import memory
from torchband._simulation.distributed import process_group
from torchband._simulation.run import CURVES, Run
from torchband._simulation.simulate import simulate
from torchband._worlds.linear import LinearBandit
from torchband.theory import mse_lower_bound, orthogonal_mse

_RESULTS_VERSION = 1
_NOT_SETTINGS = ("command", "out")
_NEED_ARMS = {"top-two", "lingape", "model-free"}
_ARMS_STREAM = -1  # the one stream of random numbers that a simulation does not use


def run(options: Namespace) -> None:
    _fill_defaults(options)
    bandit = LinearBandit(
        options.dim, theta=options.theta, arms=_arms(options), noise_std=options.noise_std
    )
    stop = None
    if options.stop is not None:
        stop = registry.load(registry.RULES[options.stop])(options.epsilon, options.delta)
    policies = {name: _policy(name, options) for name in options.policy}
    with process_group(options.device) as (group, device):
        is_first_rank = group is None or group.rank() == 0
        if is_first_rank and options.out is not None:
            options.out.mkdir(parents=True, exist_ok=True)  # before the wait, in case it fails
        started = time.perf_counter()
        runs = {
            name: simulate(
                bandit,
                policy,
                rounds=options.rounds,
                trials=options.trials,
                regularizer=options.regularizer,
                stop=stop,
                known_noise=not options.unknown_noise,
                seed=options.seed,
                device=device,
                engine=options.engine,
                group=group,
            )
            for name, policy in policies.items()
        }
    if is_first_rank:
        actions = "" if options.arms is None else f"{options.arms:,} arms, "
        print(
            f"d = {options.dim}, {actions}{options.rounds:,} rounds, {options.trials:,} trials "
            f"({time.perf_counter() - started:.1f} s)\n"
        )
        print(_error_table(runs, options) if stop is None else _stopping_table(runs, options))
        if options.out is not None:
            _write_results(runs, options)
            _write_figures(runs, options)
            print(f"\nWrote results.json and the figures to {options.out}")


def _fill_defaults(options: Namespace) -> None:
    given = [value is not None for value in (options.stop, options.epsilon, options.delta)]
    if any(given) and not all(given):
        raise ValueError("--stop, --epsilon and --delta must be given together")
    if options.theta is not None:
        options.theta = [entry for part in options.theta for entry in part]
    if options.dim is None:
        options.dim = 5 if options.theta is None else len(options.theta)
    if options.rounds is None:
        options.rounds = 3000 if options.stop is None else 20_000
    if options.arms is None and _NEED_ARMS & {options.stop, *(options.policy or ())}:
        options.arms = options.dim
    default = ["greedy-ofu", "orthogonal"] if options.arms is None else ["top-two"]
    options.policy = list(dict.fromkeys(options.policy or default))
    for flag, policy in ("alpha", "linucb"), ("scale", "thompson"):
        if getattr(options, flag) is not None and policy not in options.policy:
            raise ValueError(f"--{flag} is for --policy {policy}, which was not given")


def _arms(options: Namespace) -> Tensor | None:
    if options.arms is None:
        return None
    count = checks.integer("--arms", options.arms)
    dim = checks.integer("dim", options.dim)
    memory.require(torch.device("cpu"), memory.matrix_needs(dim, count))
    axes = torch.eye(min(count, dim), dim, dtype=torch.float64)
    generator = seeded_generator(options.seed, _ARMS_STREAM, axes.device)
    others = axes.new_empty(count - len(axes), dim).normal_(generator=generator)
    return torch.cat([axes, direction(others)])


def _theta_norm(options: Namespace) -> float:
    return 1.0 if options.theta is None else math.hypot(*options.theta)


def _policy(name: str, options: Namespace) -> Policy:
    if name == "oful":
        return OFUL(norm_bound=_theta_norm(options))
    if name == "linucb" and options.alpha is not None:
        return LinUCB(options.alpha)
    if name == "thompson":
        return Thompson(scale=options.scale)
    return registry.load(registry.POLICIES[name])()


def _error_table(runs: dict[str, Run], options: Namespace) -> str:
    # The exact MSE is known at block ends, so that is where the table looks.
    dim = options.dim
    whole_blocks = options.rounds >= dim
    at = options.rounds // dim * dim or options.rounds
    known = {"noise_std": options.noise_std, "regularizer": options.regularizer}
    known["theta_norm"] = _theta_norm(options)
    rows = []
    for name, result in runs.items():
        if name == "orthogonal" and whole_blocks:
            theory = f"= {orthogonal_mse(dim, at, **known):.4g}"
        else:
            theory = f">= {mse_lower_bound(dim, at, **known):.4g}"
        mse, stderr, regret, _ = (float(getattr(result, curve)[at - 1]) for curve in CURVES)
        rows.append([name, mse, f"{stderr:.2g}", theory, regret, result.engine])
    return table(["policy", f"MSE at {at}", "std. error", "theory", "regret", "engine"], rows)


def _stopping_table(runs: dict[str, Run], options: Namespace) -> str:
    rows = []
    for name, result in runs.items():
        found = _stopping(result)
        times = [found[f"{kind}_stop_time"] for kind in ("mean", "median", "max")]
        rows.append(
            [name, f"{found['stopped']:.1%}", *times, f"{found['error_rate']:.2%}", result.engine]
        )
    header = ["policy", "stopped", "mean stop time", "median", "max", "error rate", "engine"]
    promise = f"The error rate is guaranteed to be at most {options.delta:.2%}."
    if options.stop.startswith("probably"):
        promise = (
            f"Each stopped at a posterior chance of error of at most {options.delta:.2%}, which "
            "is no guarantee for every θ."
        )
    return f"{table(header, rows)}\n\nTimes are of the trials that stopped. {promise}"


def _stopping(result: Run) -> dict[str, Any]:
    assert result.stopped is not None
    assert result.stop_time is not None
    assert result.wrong is not None
    times = result.stop_time[result.stopped].double()
    return {
        "stopped": len(times) / len(result.stopped),
        "error_rate": float(result.wrong.double().mean()),
        **{
            f"{kind}_stop_time": float(getattr(times, kind)()) if len(times) else None
            for kind in ("mean", "median", "max")
        },
    }


def _write_results(runs: dict[str, Run], options: Namespace) -> None:
    policies = {
        name: {curve: getattr(result, curve).tolist() for curve in CURVES}
        | {"engine": result.engine}
        | ({} if options.stop is None else _stopping(result))
        for name, result in runs.items()
    }
    settings = {name: value for name, value in vars(options).items() if name not in _NOT_SETTINGS}
    for name in "arms", "alpha", "scale":
        if settings[name] is None:
            del settings[name]
    results = {"format_version": _RESULTS_VERSION, "settings": settings, "policies": policies}
    (options.out / "results.json").write_text(as_json(results) + "\n", encoding="utf-8")


def _write_figures(runs: dict[str, Run], options: Namespace) -> None:
    from torchband.plot import error, pulls, regret, side_by_side, stop_times  # slow to import
    from torchband.plot._style import PANEL_SIZE

    save_figure(options.out / "error.png", lambda ax: error(runs, ax=ax))
    save_figure(options.out / "regret.png", lambda ax: regret(runs, ax=ax))
    if options.stop is not None:
        save_figure(options.out / "stop_times.png", lambda ax: stop_times(runs, ax=ax))
    if options.arms is not None:
        save_figure(options.out / "pulls.png", lambda ax: pulls(runs, ax=ax))
    elif options.dim == 2:
        theta = next(iter(runs.values())).theta
        assert theta is not None
        width, height = PANEL_SIZE

        def draw(*axes: Any) -> None:
            side_by_side(
                {name: _policy(name, options) for name in runs},
                theta[0],
                rounds=min(options.rounds, 1000),
                noise_std=options.noise_std,
                regularizer=options.regularizer,
                seed=options.seed,
                axes=axes,
            )

        save_figure(
            options.out / "actions.png", draw, (width * len(runs), height), panels=len(runs)
        )
