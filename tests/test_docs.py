"""The manual's examples print what it shows, its links resolve, and it lists what is public."""

import re
from pathlib import Path

import pytest
from examples import agree, examples_of, refresh, run
from public_names import public_names

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "notebooks" / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
FENCE = re.compile(r"^```(.*?)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text_of(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def marked(page):
    """Only a page that reaches PyMC or ArviZ needs to run on both of their generations."""
    code = "".join(example.code for example in examples_of(page))
    touches_them = re.search(r"pymc|arviz|\.sample\(|records=", code)
    return pytest.param(page, id=page.name, marks=[pytest.mark.arviz] if touches_them else [])


@pytest.mark.script
@pytest.mark.parametrize("page", [marked(page) for page in PAGES if examples_of(page)])
def test_examples_print_and_draw_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed, figures in run(page):
        assert len(figures) == len(example.images), str(example)
        if not example.varies:
            assert agree(example.shown_output, printed), f"{example} prints\n{printed}"


def test_examples_are_found():
    assert "bt.prepare" in examples_of(ROOT / "docs" / "data.md")[0].code


def test_no_code_hides_from_the_tests_under_another_language():
    languages = {block[1] for page in PAGES for block in FENCE.finditer(text_of(page))}
    assert languages <= {"python", "sh", "text", "text varies"}


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("death  38.2 (35.0, 41.5)", "death 38.3 (34.9, 41.5)", True),
        ("p 1.2e-05", "p 1.3e-05", True),
        ("death 38.2", "death 42.2", False),
        ("1,384 people", "1,383 people", False),
        ("death 38.2", "other 38.2", False),
        ("", "38.2", False),
    ],
)
def test_outputs_agree_only_within_chance(shown, printed, expected):
    assert agree(shown, printed) is expected


def test_refreshing_a_page_writes_its_outputs_and_figures(tmp_path):
    page = tmp_path / "page.md"
    prints = "```python\nprint(6 * 7)\n```\n"
    draws = "```python\nimport matplotlib.pyplot as plt\n\nplt.plot([1, 2])\n```\n"
    stale = "\n```text\n41\n```\n"
    page.write_text(f"{prints}{stale}\n{draws}{stale}\n![A line](line.png)\n")
    refresh(page)
    assert text_of(page) == f"{prints}\n```text\n42\n```\n\n{draws}\n![A line](line.png)\n"
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")


def test_every_figure_belongs_to_an_example():
    drawn = {path.resolve() for page in PAGES for x in examples_of(page) for path in x.images}
    assert drawn == set((ROOT / "docs" / "figures").resolve().iterdir())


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


def test_the_list_of_public_names_is_exact():
    """Each row's name, as in `bt.HazardFit`, is followed by its members, as in `.cif`."""
    text = text_of(ROOT / "docs" / "api.md")
    listed = set()
    for name, member in re.findall(r"^\| `bt\.(\w+)`|`(\.[\w.]+)`", text, re.MULTILINE):
        if name:
            owner = name
        listed.add(owner + member)
    assert listed == set(public_names())


def test_the_files_that_the_manual_names_exist():
    pattern = r"(?<![\w/])(?:tests|benchmarks|models|notebooks)/[\w/.]*[\w/]"
    named = {x for page in PAGES for x in re.findall(pattern, text_of(page)) if "NAME" not in x}
    assert len(named) > 5 and not [x for x in named if not (ROOT / x).exists()]
