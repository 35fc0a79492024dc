"""A Sphinx extension that writes formulas as MathML, which browsers draw by themselves.

The usual renderer fetches a script from the internet, which a registry's computers may not reach.
"""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator


def _write_inline(writer: HTML5Translator, formula: nodes.math) -> None:
    writer.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def _write_display(writer: HTML5Translator, formula: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{convert(formula.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_inline, None), (_write_display, None))
