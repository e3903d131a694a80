import pytest

import trsqp


@pytest.fixture
def ctrl_c(monkeypatch):
    """It is pressed in the step that follows this many."""
    step, count = trsqp.Solver.step, 2

    def interrupted(solver, state):
        if state.nit == count:
            raise KeyboardInterrupt
        return step(solver, state)

    monkeypatch.setattr(trsqp.Solver, "step", interrupted)
    return count
