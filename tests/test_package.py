import ast
from pathlib import Path

from helpers import python

import torchband as tb

# A module may import from its own layer and from earlier ones.
LAYERS = [
    "_arrays _frames _tracing",
    "_arithmetic _registry _warnings _checks _random _progress _text _linalg",
    "_estimation",
    "_actions",
    "_worlds _stopping theory",
    "_policies",
    "_simulation _experiment",
    "bayes",
    "_study",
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
before = state()
from torchband import *
tb.theory
assert not {"pyro", "matplotlib", "numba"} & set(sys.modules)
tb.bayes.fit([[1.0]], [1.0], noise_std=1, method="svi")
assert state() == before
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr
