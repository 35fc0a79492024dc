"""The manual's examples run, its links resolve, and its reference matches the code."""

import inspect
import re
from pathlib import Path

import pytest

import bayestts as bt
from bayestts.data.figures import DataPlots
from bayestts.hazard.figures import HazardPlots
from bayestts.hazard.model_figures import ModelPlots
from bayestts.multistate.display.figures import StatePlots
from bayestts.multistate.display.model_figures import StateModelPlots
from bayestts.pclm.figures import PCLMPlots
from bayestts.rmtl.figures import RMTLPlots

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PLOTS = {
    "LexisData.plot": DataPlots,
    "HazardModel.plot": ModelPlots,
    "HazardFit.plot": HazardPlots,
    "MultiStateModel.plot": StateModelPlots,
    "MultiStateFit.plot": StatePlots,
    "PCLMFit.plot": PCLMPlots,
    "RMTLFit.plot": RMTLPlots,
}
MADE_BY_THE_PACKAGE = {"LexisData", "HazardFit", "MultiStateFit", "PCLMFit", "RMTLFit"}


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """The Python blocks, padded so that a traceback gives the page's own line numbers."""
    text = text_of(page)
    blocks = [block for block in FENCE.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def marked(page):
    """Only a page that reaches PyMC or ArviZ needs to run on both of their generations."""
    touches_them = re.search(r"pymc|arviz|\.sample\(|records=", "".join(examples(page)))
    return pytest.param(page, id=page.name, marks=[pytest.mark.arviz] if touches_them else [])


@pytest.mark.script
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples(page)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page, "exec"), names)


def test_examples_are_found():
    assert "bt.prepare" in examples(ROOT / "docs" / "data.md")[0]


def test_relative_links_resolve():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", text_of(page)))
    ]
    assert links
    broken = []
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.name}: {link}")
    assert not broken


def entry(name, member):
    """A name as the reference writes it: with its arguments and their defaults, if it has any."""
    if not callable(member):
        return name
    arguments = inspect.signature(member).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in arguments if x.name != "self"]
    return name + str(inspect.Signature(bare)).replace("'", '"')


def members(prefix, owner):
    for name, member in inspect.getmembers(owner):
        if not name.startswith("_") and (callable(member) or isinstance(member, property)):
            yield entry(f"{prefix}.{name}", member)


def public_surface():
    for name in bt.__all__:
        value = getattr(bt, name)
        if inspect.ismodule(value):
            yield from (entry(f"bt.{name}.{x}", getattr(value, x)) for x in value.__all__)
        elif not inspect.isclass(value):
            yield entry(f"bt.{name}", value)
        elif issubclass(value, Exception):
            yield f"bt.{name}"
        else:
            yield f"bt.{name}" if name in MADE_BY_THE_PACKAGE else entry(f"bt.{name}", value)
            yield from members(name, value)
    for name, plots in PLOTS.items():
        yield from members(name, plots)


def test_the_reference_lists_exactly_the_public_names_with_their_signatures():
    listed = re.findall(r"^\| `([^`]+)` \|", text_of(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert set(listed) == set(public_surface())


def test_the_files_that_the_manual_names_exist():
    pattern = r"(?<![\w/])(?:tests|benchmarks|models|notebooks)/[\w/.]*[\w/]"
    named = {x for page in PAGES for x in re.findall(pattern, text_of(page)) if "NAME" not in x}
    assert len(named) > 5 and not [x for x in named if not (ROOT / x).exists()]
