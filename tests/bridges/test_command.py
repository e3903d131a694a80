"""The `trsqp` command."""

import os
import subprocess
import sys

import pyomo.common
import pyomo.environ as pe
import pytest
from pyomo.opt import ReaderFactory

from bridges.models import blend, check_blend
from trsqp_ampl.cli import main


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    m = blend()
    m.write("blend.v2.nl", io_options={"symbolic_solver_labels": True})
    return m


def answer():
    return ReaderFactory("sol")("blend.v2.sol").solver


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for the installed command needs a shell")
def test_pyomo_calls_it_with_no_plug_in(tmp_path, monkeypatch):
    command = tmp_path / "trsqp"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m trsqp_ampl.cli "$@"\n')
    command.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delitem(pe.SolverFactory._cls, "trsqp", raising=False)
    pyomo.common.Executable("trsqp").rehash()
    m, solver = blend(pe.maximize), pe.SolverFactory("trsqp")
    assert solver.executable() == str(command)
    pe.assert_optimal_termination(solver.solve(m, options={"tol": 1e-9}))
    check_blend(m, pe.maximize)


def test_a_person_sees_the_progress_and_the_objective(model, capsys):
    assert main(["blend.v2.nl"]) == 0
    printed = capsys.readouterr().out
    assert "radius" in printed and "Objective 62" in printed and answer().id == 0
    assert main(["blend.v2.nl", "print_level=0"]) == 0 and capsys.readouterr().out == ""


def test_help_needs_no_model(capsys):
    assert main(["--help"]) == 0 and "exit status" in capsys.readouterr().out


def test_the_protocol_reports_failure_in_the_file_alone(model, monkeypatch):
    monkeypatch.setenv("trsqp_options", "print_level 0 max_iter = 1")
    assert main(["blend.v2"]) == 1
    assert main(["blend.v2", "-AMPL"]) == 0 and answer().id == 400
    assert main(["blend.v2", "-AMPL", "max_iter=99"]) == 0 and answer().id == 0


def test_ctrl_c_writes_the_point_reached(model, ctrl_c):
    assert main(["blend.v2.nl"]) == 130 and answer().id == 402


def test_the_answer_repeats_ampls_options(model, tmp_path):
    path = tmp_path / "blend.v2.nl"
    path.write_text(path.read_text().replace("g3 1 1 0", "g3 1 3 0 1e-07", 1))
    main([str(path)])
    assert "\nOptions\n5\n1\n3\n0\n4\n4\n5\n5\n1e-07\n" in path.with_suffix(".sol").read_text()


def test_names_come_from_the_files_beside_the_model(model, tmp_path, capsys):
    model.cap = pe.Constraint(expr=model.x[0] <= 3)
    model.write("blend.v2.nl", io_options={"symbolic_solver_labels": True})
    assert main(["blend.v2.nl"]) == 1 and answer().id == 200
    assert "cap (off by 1); with the bounds x[0] >= 4" in capsys.readouterr().out
    (tmp_path / "blend.v2.row").unlink()
    main(["blend.v2.nl"])
    assert "_scon[4] (off by 1)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["other.nl"], 2, "error: other.nl: No such file"),
        (["blend.v2.row"], 2, "error: blend.v2.row: it is not an .nl file"),
        (["-AMPL"], 2, "no model is named; usage:"),
        (["blend.v2.nl", "--tol=1"], 2, "--tol=1 is not known; usage:"),
        (["blend.v2.nl", "tol"], 2, "must be pairs"),
        (["blend.v2.nl", "tol=tight"], 2, "tol='tight' must be a positive number"),
        (
            ["blend.v2.nl", "mu_init=1", "a=b c"],
            0,
            "warning: trsqp ignores these options: mu_init, a",
        ),
    ],
)
@pytest.mark.filterwarnings("default")
def test_mistakes_get_one_line(arguments, code, message, model, capsys):
    assert main(arguments) == code
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_each_package_loads_only_what_it_needs(model):
    code = """
import sys, trsqp
from trsqp_ampl.cli import main
assert not {"casadi", "pyomo", "matplotlib"} & set(sys.modules)
sys.modules["casadi"] = sys.modules["pyomo"] = None
assert main(["blend.v2.nl"]) == 0
for name in ("casadi", "pyomo"):
    try:
        __import__("trsqp_" + name)
    except ImportError as error:
        print(error, file=sys.stderr)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert [line.split()[-1] for line in run.stderr.splitlines()] == [
        f"trsqp[{extra}]" for extra in ("casadi", "pyomo")
    ]
