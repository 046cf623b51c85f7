"""The manual's code runs, it prints what the pages show, and their links lead somewhere."""

import doctest
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import torchband as tb
from torchband._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of code, and the block of text right after it that shows its output, if there is one.
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)
COMMAND = re.compile(r"(?:^|bin/)torchband (.*)", re.MULTILINE)
LENIENCY = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples" / "data", tmp_path / "examples" / "data")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield
    pyplot.close("all")


def matches(shown, printed):
    """In what is shown, "..." stands for anything."""
    return doctest.OutputChecker().check_output(shown, printed, LENIENCY)


def headings(page):
    """As the anchors that GitHub gives them."""
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_page(page, capsys):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(text):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for flags in COMMAND.findall(code.replace("\\\n", "")):
                assert main(shlex.split(flags, comments=True)) == 0
        printed = capsys.readouterr().out
        assert not shown or matches(shown, printed), f"{code}\nprints\n\n{printed}"

    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        assert not anchor or anchor in headings(target)


def public_names():
    for module in tb, tb.bayes, tb.plot, tb.theory:
        for name in module.__all__:
            yield pytest.param(getattr(module, name), id=f"{module.__name__}.{name}")


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("public", list(public_names()))
def test_a_public_name_has_an_example_that_runs(public):
    runner = doctest.DocTestRunner(optionflags=LENIENCY)
    for docstring in doctest.DocTestFinder().find(public, globs={}):
        runner.run(docstring)
    assert runner.tries
    assert not runner.failures


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert not re.search(r"\b(nan|inf)\b", printed)
    assert script.name in (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
