"""A Markdown extension for formulas. They become MathML, which needs no script or network."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_BRA = re.compile(r"<(?=\w[^<>\"=]*\|)")  # Markdown takes <psi|P|psi> for a tag


def _mathml(match: re.Match[str]) -> str:
    display = "block" if match[1] == "div" else "inline"
    formula = convert(html.unescape(match[2]), display=display)
    # Unlike TeX, a browser puts space around a bar and a slash.
    return re.sub(r"<mo([^>]*>&#x000(?:7C|2F);)", r'<mo lspace="0" rspace="0"\1', formula)


class _Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return _BRA.sub("&lt;", _FORMULA.sub(_mathml, text))


class Markup(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "formulas", 0)  # after all the others
