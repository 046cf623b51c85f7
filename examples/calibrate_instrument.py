"""Calibrate an instrument whose noise is unknown, with a pause, until the gains are certified."""

import tempfile
from pathlib import Path

import torch

import torchband as tb

TRUE_GAINS = torch.tensor([41.0, 39.2, 40.6], dtype=torch.float64)
generator = torch.Generator().manual_seed(0)


def measure(signals: torch.Tensor) -> torch.Tensor:
    """Stands in for the hardware: one reading for each row of test signals."""
    return signals @ TRUE_GAINS + 0.4 * torch.randn(len(signals), generator=generator)


def run_block(experiment: tb.Experiment) -> None:
    signals = experiment.ask(3)
    experiment.tell(signals, measure(signals))


experiment = tb.Experiment(tb.Orthogonal(), dim=3, stop=tb.EstimateWithin(0.01, delta=0.05))
for _ in range(100):
    run_block(experiment)
print(f"Pausing after {experiment.count} readings: squared error <= {experiment.accuracy:.3f}")

with tempfile.TemporaryDirectory() as folder:
    experiment.save(Path(folder) / "calibration.pt")
    experiment = tb.Experiment.load(Path(folder) / "calibration.pt")

while not experiment.done:
    run_block(experiment)
print(f"Certified after {experiment.count} readings: {experiment.answer}")
print(f"The true squared error is {(experiment.answer - TRUE_GAINS).square().sum():.4f}")
