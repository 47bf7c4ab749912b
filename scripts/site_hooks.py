"""For `make docs`: typesets formulas as MathML, which needs no script or font from a network, and
turns the docstrings' examples into Markdown."""

import html
import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def on_page_content(page_html: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(typeset, page_html)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            text = _DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            text = re.sub(r":math:`(.*?)`", r"$\1$", text)
            obj.docstring.value = re.sub(r"^::\n|(?<=:):$", "", text, flags=re.MULTILINE)
