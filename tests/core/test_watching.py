"""The progress line, Ctrl-C and the plot."""

import signal
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import trsqp
from trsqp._results.display import Display

matplotlib.use("Agg")


class Valley:
    """Ctrl-C is pressed during the given evaluation of the gradient."""

    def __init__(self, interrupted=None):
        self.calls, self.interrupted = 0, interrupted

    objective = staticmethod(rosen)

    def gradient(self, x):
        self.calls += 1
        if self.calls == self.interrupted:
            signal.default_int_handler(signal.SIGINT, None)
        return rosen_der(x)

    def constraints(self, x):
        return [x @ x - 2]

    def jacobian(self, x):
        return [2 * x]


START = np.array([0.2, 2.0])


def test_ctrl_c_carries_the_last_iteration_and_the_solve_can_go_on():
    seen = []
    with pytest.raises(KeyboardInterrupt) as caught:
        trsqp.solve(Valley(interrupted=5), START, callback=seen.append)
    result, state = caught.value.result, caught.value.state
    assert state is seen[-1] and (result.x == state.x).all() and not result.success
    assert f"{result.fun:.10g}" in caught.value.__notes__[0]
    assert (trsqp.Solver(Valley()).run(state).x == trsqp.solve(Valley(), START).x).all()


@pytest.mark.parametrize(("method", "status"), [(None, 3), ("SLSQP", 99)])
def test_ctrl_c_in_minimize_carries_its_own_kind_of_result(method, status):
    with pytest.raises(KeyboardInterrupt) as caught:
        trsqp.minimize(rosen, START, method=method, jac=Valley(interrupted=5).gradient)
    result = caught.value.result
    assert result["status"] == status and result.fun == rosen(result.x) < rosen(START)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_line_waits_and_then_keeps_its_pace(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    first = replace(trsqp.solve(Valley(), START).history[0], seconds=0.0)
    with Display(trsqp.Options(progress=True), first) as display:
        for nit, seconds in enumerate([1.0, 3.0, 3.1, 4.0, 14.0], start=1):
            display.show(replace(first, nit=nit, seconds=seconds))
    out, err = capsys.readouterr()
    shown = [nit for nit in range(1, 6) if f"step {nit}:" in err]
    assert out == "" and shown == ([2, 4, 5] if is_terminal else [2, 5])
    assert err.endswith(" \r") == is_terminal and ("\n" in err) != is_terminal


def test_only_a_solve_that_asks_shows_it(capsys, monkeypatch):
    monkeypatch.setattr("trsqp._results.display.PATIENCE", 0.0)
    for progress in (False, True):
        trsqp.minimize(rosen, START, options={"progress": progress})
        assert ("step 1:" in capsys.readouterr().err) == progress


def test_the_plot_shows_the_history():
    result = trsqp.solve(Valley(), START)
    upper, lower = result.plot().axes
    assert_allclose(upper.lines[0].get_ydata(), [record.fun for record in result.history])
    assert [line.get_label() for line in lower.lines] == ["optimality", "violation"]
    assert lower.lines[1].get_ydata()[0] == result.history[0].constr_violation
    figure, axes = pyplot.subplots(1, 2)
    assert trsqp.minimize(rosen, START).plot(axes) is figure and len(axes[1].lines) == 1
    with pytest.raises(ValueError, match="give two"):
        result.plot(axes[0])
    pyplot.close("all")


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"trsqp\[plot]"):
        trsqp.solve(Valley(), START).plot()
