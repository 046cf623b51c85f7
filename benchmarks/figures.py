"""Draw the manual's figures into docs/figures, and print the numbers behind them."""

import argparse
import contextlib
import runpy
from pathlib import Path

import pandas as pd
from common import report, soare
from matplotlib.axes import Axes

import torchband as tb

ROOT = Path(__file__).parents[1]
POLICIES = {
    "greedy (the paper's OFU)": tb.GreedyOFU(),
    "orthogonal": tb.Orthogonal(),
    "OFUL": tb.OFUL(),
    "Thompson": tb.Thompson(),
}


def save(name: str, ax: Axes, title: str) -> None:
    ax.figure.suptitle(title, fontsize="medium")
    ax.figure.savefig(ROOT / "docs" / "figures" / f"{name}.png", dpi=130)


def paper() -> None:
    bandit = tb.LinearBandit(5)
    runs = {
        name: tb.simulate(bandit, policy, rounds=3000, trials=100_000)
        for name, policy in POLICIES.items()
    }
    header = ["Policy", "MSE at 300", "at 1,000", "at 3,000", "Regret at 3,000"]
    rows = (
        [name, *(f"{mse:.4g}" for mse in run.mse[[299, 999, 2999]]), run.regret[-1].item()]
        for name, run in runs.items()
    )
    report("The paper's experiment", header, rows)
    setting = "Means of 100,000 trials, d = 5, σ = κ = ‖θ‖ = 1"
    save("error", tb.plot.error(runs), f"Greedy stalls, and orthogonal learns θ fastest\n{setting}")
    save("regret", tb.plot.regret(runs), f"Orthogonal gives up the most reward\n{setting}")


def actions() -> None:
    left, _ = tb.plot.side_by_side(dict(list(POLICIES.items())[:2]))
    title = "Greedy repeats one action, and so learns θ along one direction only"
    save("actions", left, f"{title}\nOne trial at d = 2. Actions lie on the grey unit circle.")


def pulls() -> None:
    arms, theta = soare(6)
    bandit = tb.LinearBandit(arms=arms, theta=theta)
    run = tb.simulate(bandit, tb.LinGapE(), rounds=10**5, trials=1000, stop=tb.BestAction(0, 0.01))
    ax = tb.plot.pulls({"LinGapE": run})
    ax.set_xticks(range(7), ["e₁\n(best)", "e₂", "e₃", "e₄", "e₅", "e₆", "near twin\nof e₁"])
    title = "Most pulls go to e₂, which best tells e₁ from its twin"
    save("pulls", ax, f"{title}\nSoare(6, 0.1, 2), 1,000 trials")


def bands() -> None:
    with contextlib.chdir(ROOT / "docs" / "figures"):
        runpy.run_path(str(ROOT / "examples" / "regret_bands.py"))


def coverage() -> None:
    worlds = {"from the prior": {"dim": 5}, "fixed, norm 5": {"theta": [5**0.5] * 5}}
    studies = {
        (world, name): tb.bayes.calibration(policy, trials=6000, **given)
        for world, given in worlds.items()
        for name, policy in POLICIES.items()
    }
    columns = {
        "Credible, at the end": "credible",
        "Credible, throughout": "credible_throughout",
        "Confidence, throughout": "confidence_throughout",
    }
    rows = (
        [*key, *(f"{getattr(study, field)[-1]:.3f}" for field in columns.values())]
        for key, study in studies.items()
    )
    report("Coverage", ["θ", "Policy", *columns], rows)

    shown = {name: studies["from the prior", name] for name in POLICIES}
    title = "A credible set holds θ at any one round, but not at all rounds"
    save("coverage", tb.plot.coverage(shown), f"{title}\n6,000 trials, d = 5, θ from the prior")
    del shown["OFUL"], shown["Thompson"]
    title = "Under greedy, four of the five variances stay at 0.5"
    save("eigenvalues", tb.plot.eigenvalues(shown), f"{title}\nd = 5, σ = κ = 1")


def ranking() -> None:
    data = ROOT / "examples" / "data"
    candidates = pd.read_csv(data / "reaction_candidates.csv")
    log = pd.read_csv(data / "reaction_end.csv")
    study = tb.Study(candidates, "yield", epsilon=2)
    study.tell(log)
    save("ranking", tb.plot.ranking(study), "")


def effects() -> None:
    """The figure of the home page, from that page's own code."""
    page = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    code = page.partition("```python\n")[2].partition("```")[0]
    names: dict[str, tb.Study] = {}
    exec(code, names)
    tb.plot.effects(names["study"]).savefig(ROOT / "docs" / "figures" / "effects.png", dpi=110)


SECTIONS = {
    section.__name__: section
    for section in (paper, actions, pulls, bands, coverage, ranking, effects)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    for name in parser.parse_args().only:
        SECTIONS[name]()
