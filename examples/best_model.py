"""Pick the best of twelve trained networks, without scoring each on every test image."""

import itertools

import pandas as pd
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchband as tb

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.data, dtype=torch.float32) / 16
labels = torch.tensor(digits.target)
train, test = torch.randperm(len(images)).split([500, len(images) - 500])


def trained(width: int, rate: float) -> nn.Module:
    model = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[train]), labels[train]).backward()
        optimizer.step()
    return model


@torch.no_grad()
def is_correct(setting: tuple[int, float], image: int | torch.Tensor) -> torch.Tensor:
    return (models[setting](images[image]).argmax(-1) == labels[image]).float()


def measure(rows: pd.DataFrame) -> list[float]:
    return [is_correct((row.width, row.rate), row.image).item() for row in rows.itertuples()]


levels = {"width": [4, 16, 64], "rate": [0.001, 0.003, 0.03, 0.3]}
models = {setting: trained(*setting) for setting in itertools.product(*levels.values())}

study = tb.Study(levels, "accuracy", epsilon=0.01, items={"image": test.tolist()})
study.run(measure, batch=64)
print(study)

# Only to check the answer: the whole table, which the study did not need.
truth = {setting: is_correct(setting, test).mean().item() for setting in models}
print(f"\nThe study used {study.count:,} of {len(models) * len(test):,} evaluations.")
print(f"On all the test images, its choice scores {truth[tuple(study.best.values())]:.3f}.")
print(f"The best of the twelve scores {max(truth.values()):.3f}.")
