"""The README, the manual and the docstrings: examples run, links resolve, and nothing public is left out."""

import doctest
import inspect
import re
import textwrap
from functools import reduce
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import nbformat
import pytest

import hybridnb as hb

ROOT = Path(__file__).parents[1]
NOTEBOOKS = ROOT / "notebooks"
PAGES = [ROOT / "README.md", *sorted(NOTEBOOKS.glob("reference/*.md"))]
FILES = [*PAGES, *sorted(NOTEBOOKS.glob("*.ipynb")), *sorted(NOTEBOOKS.glob("assignments/*.ipynb"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
MODULES = ["actions", "checks", "figures", "models", "moments", "operators"]


def label(file):
    return file.relative_to(ROOT).as_posix()


def text(file, kinds=("markdown", "code")):
    if file.suffix == ".md":
        return file.read_text(encoding="utf-8")
    return "\n\n".join(cell.source for cell in nbformat.read(file, 4).cells if cell.cell_type in kinds)


def prose(file):
    return FENCE.sub("", text(file, ["markdown"]))


def examples(page):
    return [block for block in FENCE.finditer(text(page)) if block[2] == "python"]


def find(name):
    return reduce(getattr, name.split("."), hb)


EXPORTED = {*hb.__all__, *(f"{module}.{name}" for module in MODULES for name in find(module).__all__)}
USED = {
    name
    for file in FILES
    for name in re.findall(rf"\bhb\.((?:(?:{'|'.join(MODULES)})\.)?[^\W\d]\w*)", text(file))
    if not name.startswith("__")
}
PUBLIC = sorted((EXPORTED | USED) - {*MODULES, "__version__"})


@pytest.fixture
def scratch_session(tmp_path, monkeypatch):
    """An empty folder to work in, and figures that open no window and leave no style behind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    plt.switch_backend("agg")
    with plt.rc_context():
        yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=label)
def test_the_examples_of_a_page_run_in_order(page, scratch_session):
    namespace = {"__name__": "example"}
    for block in examples(page):
        above = "\n" * block.string.count("\n", 0, block.start(3))  # so a traceback names the page's line
        exec(compile(above + textwrap.dedent(block[3]), page, "exec"), namespace)


def anchors(file):
    headings = [re.sub("[`*]", "", line) for line in re.findall(r"(?m)^#+ +(.*?) *$", prose(file))]
    in_jupyter = {heading.replace(" ", "-") for heading in headings}
    on_github = {re.sub(r"[^\w-]", "", anchor.lower()) for anchor in in_jupyter}
    return in_jupyter | on_github if file.suffix == ".md" else in_jupyter


def resolves(link, file):
    name, _, anchor = unquote(link).partition("#")
    target = (file.parent / name).resolve() if name else file
    copied = target.is_relative_to(NOTEBOOKS) or not file.is_relative_to(NOTEBOOKS)  # by the command
    return copied and target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("file", FILES, ids=label)
def test_links_resolve(file):
    outside_formulas = re.sub(r"(?s)`[^`]*`|\$\$.*?\$\$|\$[^$]*\$", "", prose(file))
    links = re.findall(r"\]\((?!\w+:)((?:[^()\s]|\([^()\s]*\))+)\)", outside_formulas)
    assert [link for link in links if not resolves(link, file)] == []


def test_the_contents_list_every_chapter_and_page():
    for contents, pattern in [("00_start_here.ipynb", "*.ipynb"), ("reference/README.md", "*.md")]:
        listed, file = prose(NOTEBOOKS / contents), NOTEBOOKS / contents
        assert [f.name for f in file.parent.glob(pattern) if f != file and f"({f.name}" not in listed] == []


def test_whatever_the_notebooks_call_is_exported():
    assert sorted(USED - EXPORTED - set(MODULES)) == []


def test_the_manual_lists_every_public_name():
    listed = text(NOTEBOOKS / "reference/functions.md")
    assert [name for name in PUBLIC if not re.search(rf"`{re.escape(name)}[`(]", listed)] == []


def section(docstring, heading):
    found = re.search(rf"(?ms)^{heading}\n-{{{len(heading)}}}\n(.*?)(?=^\w[\w ]*\n---|\Z)", docstring)
    return found[1] if found else ""


def entries(docstring, *headings):
    """The names that start the unindented lines of these sections."""
    lines = [line for heading in headings for line in section(docstring, heading).splitlines()]
    return {name for line in lines if line[:1].strip() for name in re.findall(r"\w+", line.split(" : ")[0])}


def faults(name, item):
    """What a NumPy-style docstring of `item` lacks."""
    docstring = inspect.cleandoc(item.__doc__ or "")
    if not re.match(r".+\.(\n\n|$)", docstring):
        yield f"{name}: no one-line summary"
    if inspect.isclass(item):
        if issubclass(item, Warning):
            return
        described = entries(docstring, "Parameters", "Attributes")
        for member in dir(item):
            value = inspect.getattr_static(item, member)
            if member[0] != "_" and member not in described and isinstance(value, property | type(faults)):
                yield from faults(f"{name}.{member}", value)
    elif inspect.isfunction(item):
        described = entries(docstring, "Parameters")
        returns = inspect.signature(item).return_annotation
        if returns is not None and not section(docstring, "Returns") + section(docstring, "Yields"):
            yield f"{name}: no Returns"
    else:
        return
    arguments = set(inspect.signature(item).parameters) - {"self"}
    yield from (f"{name}: nothing on {argument}" for argument in arguments - described if argument[0] != "_")


def test_every_public_name_has_a_numpy_style_docstring():
    named = {name: item for name in PUBLIC if callable(item := find(name))}
    assert [fault for name, item in named.items() for fault in faults(name, item)] == []
    assert all(find(module).__doc__ for module in MODULES)


def test_a_poor_docstring_would_be_noticed():
    def area(width, height) -> float:
        """Multiply

        Parameters
        ----------
        width : float
            Not the height.
        """

    assert list(faults("f", area)) == ["f: no one-line summary", "f: no Returns", "f: nothing on height"]


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (find(name).__doc__ or "")])
def test_the_example_in_a_docstring_is_right(name, scratch_session):
    namespace = vars(inspect.getmodule(find(name))) | {"hb": hb}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(find(name)), namespace, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
