"""Run the examples of the README and the manual. The blocks of one page share their names."""

import re
import runpy
import sys
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import trsqp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!https?:)([^)#]+)")

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    module = module_from_spec(spec_from_loader("example", SourceFileLoader("example", str(page))))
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


GALLERY = re.findall(r"literalinclude} \.\./(\S+)", (ROOT / "docs/gallery.md").read_text())


def check_portfolio(names):
    results, covariance = names["results"], names["COVARIANCE"]
    assert all(result.success for result in results)
    risks = [np.sqrt(result.x @ covariance @ result.x) for result in results]
    assert np.all(risks <= names["risks"] + 1e-6) and risks[0] == pytest.approx(0.035, rel=1e-4)
    assert np.all(np.diff([result.fun for result in results]) < 1e-6)


def check_doublet(names):
    assert names["result"].success
    assert names["result"].x == pytest.approx(names["TRUTH"], rel=0.03)


def check_landing(names):
    assert np.all(names["y"][1:-1] >= names["ground"](names["x"][1:-1]).full().ravel())
    assert names["solution"].value(names["opti"].f) == pytest.approx(58.224, rel=1e-4)  # as IPOPT


def check_reactors(names):
    names["pyo"].assert_optimal_termination(names["results"])
    model, value = names["model"], names["pyo"].value
    before, price = value(model.product), model.dual[model.space]
    model.room = 4.01
    names["pyo"].SolverFactory("trsqp").solve(model)
    assert (value(model.product) - before) / 0.01 == pytest.approx(price, rel=0.01)


def check_monotone_network(names):
    slopes = names["slopes"]
    assert names["result"].success
    assert slopes(names["free"].x).min() < -0.1 < -1e-6 < slopes(names["result"].x).min()


@pytest.mark.parametrize("script", GALLERY)
def test_the_gallery(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = Path(script).stem
    globals()[f"check_{name}"](runpy.run_path(str(ROOT / script)))
    assert (tmp_path / f"{name}.png").exists() and (ROOT / f"docs/images/{name}.png").exists()


def test_the_demo():
    assert runpy.run_path(str(ROOT / "examples/hanging_chain.py"))["result"].success
