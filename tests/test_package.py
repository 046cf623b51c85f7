import ast
import graphlib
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


def imports_by_module():
    """What each module of the package imports from it, even for type checkers alone."""
    root = Path(tb.__file__).parent
    paths = {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root.parent).with_suffix("").parts
        paths[".".join(parts).removesuffix(".__init__")] = path
    imports = {module: set() for module in paths if module != "torchband"}
    for module, targets in imports.items():
        for node in ast.walk(ast.parse(paths[module].read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                targets |= {alias.name for alias in node.names} & set(paths)
            elif isinstance(node, ast.ImportFrom) and node.module in paths:
                for alias in node.names:
                    name = f"{node.module}.{alias.name}"
                    targets.add(name if name in paths else node.module)
    return imports


def test_imports_point_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    imports = imports_by_module()
    for module, targets in imports.items():
        assert "torchband" not in targets, f"{module} imports the root"
        for target in targets:
            assert rank[target.split(".")[1]] <= rank[module.split(".")[1]], (module, target)
    graphlib.TopologicalSorter(imports).prepare()  # raises for a cycle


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
