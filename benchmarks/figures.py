"""Draw the manual's figures into docs/figures, and print the numbers behind them."""

from pathlib import Path

from common import report, soare
from matplotlib.axes import Axes

import torchband as tb

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
POLICIES = {
    "greedy (the paper's OFU)": tb.GreedyOFU(),
    "orthogonal": tb.Orthogonal(),
    "OFUL": tb.OFUL(),
    "Thompson": tb.Thompson(),
}


def save(name: str, ax: Axes) -> None:
    ax.figure.savefig(FOLDER / f"{name}.png", dpi=130)


if __name__ == "__main__":
    bandit = tb.LinearBandit(5)
    runs = {
        name: tb.simulate(bandit, p, rounds=3000, trials=100_000) for name, p in POLICIES.items()
    }
    rows = (
        [n, *(f"{v:.4g}" for v in run.mse[[299, 999, 2999]]), run.regret[-1].item()]
        for n, run in runs.items()
    )
    report(
        "The paper's experiment",
        ["Policy", "MSE at 300", "at 1,000", "at 3,000", "Regret at 3,000"],
        rows,
    )
    save("error", tb.plot.error(runs))
    save("regret", tb.plot.regret(runs))
    save("actions", tb.plot.side_by_side(dict(list(POLICIES.items())[:2]))[0])

    arms, theta = soare(6)
    options = {"rounds": 10**5, "trials": 1000, "stop": tb.BestAction(0, 0.01)}
    run = tb.simulate(tb.LinearBandit(arms=arms, theta=theta), tb.LinGapE(), **options)
    save("pulls", tb.plot.pulls({"LinGapE": run}))

    worlds = {"from the prior": {"dim": 5}, "fixed, norm 5": {"theta": [5**0.5] * 5}}
    studies = {
        world: {name: tb.bayes.calibration(p, trials=6000, **given) for name, p in POLICIES.items()}
        for world, given in worlds.items()
    }
    rows = (
        [
            world,
            name,
            *(f"{c[-1]:.3f}" for c in (s.credible, s.credible_throughout, s.confidence_throughout)),
        ]
        for world, by_policy in studies.items()
        for name, s in by_policy.items()
    )
    header = [
        "θ",
        "Policy",
        "Credible, at the end",
        "Credible, throughout",
        "Confidence, throughout",
    ]
    report("Coverage", header, rows)
    save("coverage", tb.plot.coverage(studies["from the prior"]))
    save("eigenvalues", tb.plot.eigenvalues(dict(list(studies["from the prior"].items())[:3])))
