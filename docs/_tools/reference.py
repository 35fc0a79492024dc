"""A Sphinx extension that makes the API reference from the docstrings, and links the manual to it.

autodoc would show the figures under the internal classes that hold them. Here each name stands as
a user types it, as in ``HazardFit.plot.cif``.
"""

import inspect
import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from public_names import members_of, signature_of
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, NumpyDocstring

import bayestts as bt

FOLDER = Path(__file__).parents[1] / "reference"
# The types in the docstrings are words for the reader, such as "number or list", and no references.
NUMPY_STYLE = Config(napoleon_use_param=False, napoleon_use_rtype=False)

CLASSES = "|".join(name for name in bt.__all__ if inspect.isclass(getattr(bt, name)))
# Inline code such as `bt.prepare`, `bt.table(fit)` or `HazardFit.cif`.
PUBLIC_NAME = re.compile(rf"(?:bt\.(?!__)|(?=(?:{CLASSES})\b))(?P<path>[\w.]*\w)(?:\(.*\))?")


def write_pages(app: Sphinx) -> None:
    """A page for each name of ``bt.__all__``, with everything that is under it."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    for name in bt.__all__:
        parts = [f"bt.{name}\n{'=' * len('bt.' + name)}\n", _entry(name, getattr(bt, name))]
        parts += [_entry(path, member) for path, member in members_of(name).items()]
        (FOLDER / f"{name}.rst").write_text("\n".join(parts), encoding="utf-8")


def _entry(path: str, value: object) -> str:
    """One name with its signature and its docstring, in reStructuredText."""
    signature = signature_of(path, value) or ""
    body = textwrap.indent(str(NumpyDocstring(inspect.getdoc(value), NUMPY_STYLE)), "   ")
    return f".. py:{_kind(path, value)}:: {path}{signature}\n\n{body}\n"


def _kind(path: str, value: object) -> str:
    """The directive that describes a value."""
    if inspect.ismodule(value):
        return "data"
    if inspect.isclass(value):
        return "exception" if issubclass(value, Exception) else "class"
    if isinstance(value, property):
        return "property"
    return "method" if re.match(rf"({CLASSES})\.", path) else "function"


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Turn each public name in inline code into a reference, which fails the build if broken."""
    for code in list(page.findall(nodes.literal)):
        name = PUBLIC_NAME.fullmatch(code.astext())
        if name and not isinstance(code.parent, nodes.title | nodes.reference | nodes.inline):
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=name["path"])
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> None:
    app.connect("config-inited", lambda app, config: write_pages(app), priority=100)
    app.connect("doctree-read", link_public_names)
