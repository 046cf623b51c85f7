"""Write api.md from the package's own signatures and docstrings. A test keeps the two equal."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path

import torchband as tb

PAGE = Path(__file__).with_name("api.md")
_TORCH_HOOKS = ("get_extra_state", "set_extra_state", "extra_repr")


def render() -> str:
    parts = [
        "# API reference\n\nWritten by `python docs/make_api.py`; edit the docstrings instead."
    ]
    for module in tb, tb.theory, tb.bayes, tb.plot:
        prefix = module.__name__.replace("torchband", "tb")
        parts += [f"## {prefix}", inspect.getdoc(module)]
        for name in sorted(module.__all__, key=str.lower):
            parts.append(f"### {prefix}.{name}")
            parts += _entries(getattr(module, name), name)
    parts += ["## Returned objects"]
    for name, kind in _returned_types().items():
        parts += [f"### {name}", *_entries(kind, name)]
    return "\n\n".join(parts) + "\n"


def _returned_types() -> dict[str, type]:
    from torchband._actions.design import Design
    from torchband._actions.protocol import ActionSet

    return {"Design": Design, "ActionSet": ActionSet}


def _entries(item: object, name: str) -> Iterator[str]:
    node = ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]
    if isinstance(node, ast.FunctionDef):
        yield _block(_signature(name, node), node)
        return
    methods = [child for child in node.body if isinstance(child, ast.FunctionDef)]
    constructor = next((method for method in methods if method.name == "__init__"), None)
    if constructor is not None:
        heading = _signature(name, constructor)
    elif "Args:" in (ast.get_docstring(node) or ""):  # a dataclass that users build
        parameters = inspect.signature(item).parameters.values()
        heading = f"{name}({', '.join(str(p.replace(annotation=p.empty)) for p in parameters)})"
    else:
        heading = name
    blocks = [_block(heading, node)]
    for method in methods:
        documented = ast.get_docstring(method) and method.name not in _TORCH_HOOKS
        if documented and not method.name.startswith("_"):
            blocks.append(_block(_signature(f"{name}.{method.name}", method), method))
    yield from blocks


def _signature(name: str, node: ast.FunctionDef) -> str:
    if "property" in map(ast.unparse, node.decorator_list):
        return name
    node.args.args = [
        argument for argument in node.args.args if argument.arg not in ("self", "cls")
    ]
    for argument in node.args.args + node.args.kwonlyargs:
        argument.annotation = None
    return textwrap.fill(f"{name}({ast.unparse(node.args)})", 96, subsequent_indent=" " * 8)


def _block(heading: str, node: ast.FunctionDef | ast.ClassDef) -> str:
    return f"```text\n{heading}\n\n{textwrap.indent(ast.get_docstring(node), '    ')}\n```"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
