import os

import matplotlib
import pytest
import torch

import torchband.bayes  # noqa: F401 (on torch 2.16, Pyro 1.9 cannot be imported before this)

matplotlib.use("Agg")


def pytest_configure():
    # For the workers of `pytest -n`, whose idle threads would spin on each other's cores.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    os.environ["COLUMNS"] = "100"  # printed tables fit the terminal


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the contract tests run, e.g. cuda")


@pytest.fixture
def device(request):
    name = request.config.getoption("--device")
    if name.startswith("cuda") and not torch.cuda.is_available():
        pytest.skip("--device cuda needs a CUDA device")
    return torch.device(name)


@pytest.fixture
def randn():
    """Seeded float64 normals that leave the global generator alone."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
