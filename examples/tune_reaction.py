"""Find the best conditions for a simulated reaction, four experiments at a time."""

import numpy as np
import pandas as pd

import torchband as tb

LIGANDS = {"XPhos": 12.0, "SPhos": 8.0, "PPh3": -10.0, "dppf": 0.0}
SOLVENTS = {"DMAc": 4.0, "toluene": -6.0, "dioxane": 0.0}
LEVELS = {
    "ligand": list(LIGANDS),
    "solvent": list(SOLVENTS),
    "oven (°C)": [60, 75, 90, 105, 120],
    "degassed": [False, True],
}
random = np.random.default_rng(0)


def true_yield(rows: pd.DataFrame) -> pd.Series:
    """Not linear: it peaks at 90 °C, and SPhos does unusually well in dioxane."""
    chemistry = rows["ligand"].map(LIGANDS) + rows["solvent"].map(SOLVENTS)
    synergy = 14 * ((rows["ligand"] == "SPhos") & (rows["solvent"] == "dioxane"))
    heat = -0.015 * (rows["oven (°C)"] - 90) ** 2
    return 60 + chemistry + synergy + heat + 5 * rows["degassed"]


study = tb.Study(LEVELS, "yield", epsilon=3)
while not study.done:
    rows = study.ask(4)
    rows["yield"] = true_yield(rows) + random.normal(0, 2, len(rows))
    study.tell(rows)

print(study)
truth = true_yield(study.ranking())
print(f"\nThe answer truly yields {truth[0]:.1f}, and the best of all {truth.max():.1f}.")
