"""Build the site from pages that are written to be read in the repository too."""

import html
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

EXAMPLES = Path(__file__).parents[2] / "examples"
PUBLIC_MODULES = ("torchband", "torchband.bayes", "torchband.plot", "torchband.theory")

# GitHub's two forms, a fence and $`…`$, as they stand once Markdown has become HTML.
DISPLAYED = re.compile(r'(?<=<div class="math">)(.*?)(?=</div>)', re.DOTALL)
INLINE = re.compile(r"\$<code>([^<]*)</code>\$")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Give each example script a page, and offer its data for download."""
    for script in EXAMPLES.glob("*.py"):
        page = f"# `{script.name}`\n\n```python\n{script.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{script.stem}.md", content=page))
    for table in EXAMPLES.glob("data/*.csv"):
        files.append(File.generated(config, f"examples/data/{table.name}", abs_src_path=str(table)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Lead the links into examples/ to those pages and files."""
    markdown = re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace("](../examples/data/", "](examples/data/")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Turn formulas into MathML, which browsers draw with no script."""
    try:
        content = DISPLAYED.sub(lambda found: _mathml(found[1], displayed=True), content)
        return INLINE.sub(lambda found: _mathml(found[1], displayed=False), content)
    except LatexError as error:
        raise PluginError(f"{page.file.src_uri} has a faulty formula: {error}") from error


def on_post_build(config: MkDocsConfig) -> None:
    """Fail if the reference leaves out a public name."""
    pages = Path(config.site_dir).glob("api/**/*.html")
    reference = "".join(page.read_text(encoding="utf-8") for page in pages)
    names = [f"{home}.{name}" for home in PUBLIC_MODULES for name in import_module(home).__all__]
    missing = [name for name in names if f'id="{name}"' not in reference]
    if missing:
        raise PluginError(f"docs/api/ leaves out {', '.join(missing)}")


def _mathml(latex: str, displayed: bool) -> str:
    return LatexToMathML().convert_with_local_state(html.unescape(latex), displaystyle=displayed)
