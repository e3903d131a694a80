"""`trsqp model.nl --verify answer.sol`."""

import struct
from pathlib import Path

import numpy as np
import pyomo.environ as pe
import pytest
from pyomo.mpec import Complementarity

from bridges.models import blend
from trsqp_ampl.cli import main

ANSWER = [4, 1, 3, 2, 1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(model):
    model.write("m.nl", io_options={"symbolic_solver_labels": True})
    return Path("m.col").read_text().split()


def as_text(x, duals=()):
    lines = ["other: solved", "", "Options", 3, 1, 1, 0, 4, len(duals), len(x), len(x), *duals, *x]
    return "".join(f"{line}\r\n" for line in lines).encode()


def in_binary(x, duals=(), order="<"):
    counts = struct.pack(f"{order}8i", 3, 1, 1, 0, 4, len(duals), len(x), len(x))
    numbers = [np.array(part, f"{order}f8").tobytes() for part in (duals, x)]
    records = [b"binary", b"other: solved", b"", b"Options" + counts, *numbers]
    return b"".join(struct.pack(f"{order}i{len(r)}si", len(r), r, len(r)) for r in records)


def verdict(content, *options):
    Path("a.sol").write_bytes(content)
    return main(["m.nl", "--verify", "a.sol", *options])


@pytest.mark.parametrize("sense", [pe.minimize, pe.maximize])
@pytest.mark.parametrize("first_line", ["g3 1 1 0", "g3 1 3 0 1e-07"])
def test_our_own_answer_passes_and_an_early_one_fails(sense, first_line):
    write(blend(sense))
    Path("m.nl").write_text(Path("m.nl").read_text().replace("g3 1 1 0", first_line))
    for limit, status in ((1, 1), (99, 0)):
        assert main(["m.nl", f"max_iter={limit}"]) == status
        assert main(["--verify=m.sol", "m"]) == status


@pytest.mark.parametrize("form", [as_text, in_binary, lambda *parts: in_binary(*parts, order=">")])
@pytest.mark.parametrize("duals", [(), (9, 9, 9, 9)])
def test_the_point_alone_decides(form, duals, capsys):
    x = np.array([ANSWER[int(name[2])] for name in write(blend())], float)
    assert verdict(form(x, duals)) == 0 and not Path("m.sol").exists()
    capsys.readouterr()
    assert verdict(form(x + 0.01 * (x == 4), duals)) == 1
    assert "x[0]" in capsys.readouterr().out


def test_options_that_change_the_problem_count():
    m = pe.ConcreteModel()
    m.x = pe.Var(bounds=(1, 5))
    m.cost = pe.Objective(expr=m.x)
    write(m)
    assert [verdict(as_text([x])) for x in (1, 5)] == [0, 1]
    assert [verdict(as_text([x]), "obj_scaling_factor=-1") for x in (1, 5)] == [1, 0]


def test_complementarity_must_hold_and_a_corner_must_not_descend():
    m = pe.ConcreteModel()
    m.x, m.y = pe.Var(), pe.Var()
    m.either = Complementarity(expr=(m.x >= 0, m.y >= 0))
    m.cost = pe.Objective(expr=(m.x - 1) ** 2 + (m.y - 1) ** 2)
    pe.TransformationFactory("mpec.nl").apply_to(m)
    names = write(m)
    for x, y, status in ((1, 0, 0), (0, 1, 0), (1, 1, 1), (0, 0, 1)):
        assert verdict(as_text([y if name == "y" else x for name in names])) == status


@pytest.mark.parametrize("form", [as_text, in_binary])
def test_a_bad_answer_gets_one_line(form, capsys):
    write(blend())
    whole = form([4.25] * 5)
    bad = [form([1, 2]), form([np.nan] * 5), *(whole[:size] for size in range(0, len(whole), 3))]
    for content in bad:
        assert verdict(content) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("error: a.sol ")
    assert main(["m.nl", "--verify"]) == 2
