"""Run the examples of the README and the manual. The blocks of one page share their names."""

import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import pytest

import trsqp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]+)")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, module = page.read_text(), ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks show the page's lines
        exec(compile(padding + block[1], str(page), "exec"), vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text())
    assert [link for link in LINK.findall(prose) if not (page.parent / link).exists()] == []


def test_the_reference_covers_every_public_name():
    reference = (ROOT / "docs/api.md").read_text()
    names = [*trsqp.__all__, *trsqp.Options.__annotations__, *trsqp.Result.__annotations__]
    assert [
        n for n in names if not n.startswith("_") and not re.search(rf"\b{n}\b", reference)
    ] == []


def test_the_demo():
    assert runpy.run_path(str(ROOT / "examples/hanging_chain.py"))["result"].success
