"""Prepare docstrings, which are written for `help`, to be read as Markdown."""

from typing import Any

import griffe


class LiteralStars(griffe.Extension):
    """Two shapes such as (*batch, d) in one paragraph would put what lies between in italics."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("*batch", r"\*batch")
