import ast
import tomllib
from pathlib import Path

import pytest
import torch
from helpers import python
from packaging.requirements import Requirement
from packaging.version import Version
from torch.torch_version import TorchVersion

import torchband as tb
from torchband._simulation.fused.scope import _OLDEST_NUMBA

# A module may import from its own layer and from earlier ones.
LAYERS = [
    "_base",
    "_linalg",
    "_estimation",
    "_actions _factors",
    "_models _worlds",
    "_stopping theory",
    "_policies",
    "_simulation _experiment",
    "bayes _study",
    "plot",
    "_cli __main__",
]


def test_imports_point_one_way():
    root = Path(tb.__file__).parent
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = rank[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchband"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert rank.get(target, 0) <= own, f"{path} imports {target}"


def test_importing_is_light_and_changes_no_global():
    script = """
import sys, torchband as tb, torchband._cli.main
assert "torch" not in sys.modules
import torch
torch.distributions.Distribution.set_default_validate_args(False)
def state():
    flag = torch.distributions.Distribution._validate_args
    return torch.get_rng_state().tolist(), torch.get_default_dtype(), torch.get_num_threads(), flag
vars(torch.jit).pop("script", None)  # as from torch 2.16 on
before = state()
from torchband import *
tb.theory
assert not {"pyro", "matplotlib", "numba"} & set(sys.modules)
tb.bayes.fit([[1.0]], [1.0], noise_std=1, method="svi")
assert state() == before
assert not hasattr(torch.jit, "script")
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr


def test_requirements_are_floors_at_the_oldest_versions_tested():
    def versions(lines, operator):
        return {
            requirement.name: Version(bound.version)
            for requirement in map(Requirement, lines)
            for bound in requirement.specifier
            if bound.operator == operator
        }

    tests = Path(__file__).parent
    project = tomllib.loads((tests.parent / "pyproject.toml").read_text("utf-8"))["project"]
    required = project["dependencies"] + project["optional-dependencies"]["fast"]
    lines = (tests / "oldest.txt").read_text("utf-8").splitlines()
    floors = versions(required, ">=")
    assert floors == versions([line for line in lines if "==" in line], "==")
    assert floors["numba"].release == _OLDEST_NUMBA
    assert not [line for line in [*required, project["requires-python"]] if "<" in line]


@pytest.mark.parametrize("version", ["2.6.0+cu124", "2.9.1", "2.12.1"])
def test_compiling_on_an_older_torch_names_the_version_it_needs(monkeypatch, version):
    monkeypatch.setattr(torch, "__version__", TorchVersion(version))
    with pytest.raises(RuntimeError, match=r"compile=True needs torch 2\.13 or later"):
        tb.simulate(tb.LinearBandit(2), tb.Uniform(), rounds=2, trials=2, compile=True)
