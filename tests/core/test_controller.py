"""Problems on which the steps alone do not reach the right end, so that the controller must act."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from core.known import known_problem
from core.problems import CurvedSphere, CurvedValley, problem
from trsqp import Options, Status, minimize, solve
from trsqp._driver import controller, ending, recovery, restoration
from trsqp._step.barrier_newton import BarrierNewton
from trsqp._step.rules import AdaptiveRules


@pytest.fixture
def responses(monkeypatch):
    """The names of the controller's responses that a solve has used."""
    used = []

    def watch(module, name):
        respond = getattr(module, name)

        def watched(*arguments, **keywords):
            if (iterate := respond(*arguments, **keywords)) is not None:
                used.append(name)
            return iterate

        monkeypatch.setattr(module, name, watched)

    for module in (controller, ending, restoration):
        watch(module, "second_attempt")
    watch(recovery, "turn_monotone")
    return used


def test_an_iterate_that_passes_at_the_limit_is_a_success():
    """After a tight ftol, the steps pass the test some iterations before they reach their aim."""
    known = known_problem(np.random.default_rng(0), 20)
    limit = known.minimize(1, options={"ftol": 1e-12}).nit - 1
    result = known.minimize(1, options={"ftol": 1e-12, "maxiter": limit})
    assert result.success and result.nit == limit
    assert known.verify(1, result.x).ok


@pytest.mark.parametrize("x0", [[1.0, 0, 0], [3.0, 0, 0]], ids=["feasible", "infeasible"])
def test_a_second_attempt_follows_trust_region_steps_that_crawl(x0, responses, monkeypatch):
    monkeypatch.setattr(AdaptiveRules, "radius", lambda *_: 1e-5)
    monkeypatch.setattr(AdaptiveRules, "expansions", 0)
    result = solve(p := CurvedSphere(), x0, options=Options(initial_radius=1e-5))
    assert result.success and "second_attempt" in responses
    assert_allclose(result.x, p.answer, atol=1e-6)


def test_a_stall_comes_after_one_second_attempt_and_returns_the_best_of_both(responses):
    p, met = CurvedValley(), []
    wrong = problem(
        p.objective, lambda x: p.gradient(x) + 30 * x[::-1], hessian=lambda x, y: p.hessian(x, [0])
    )
    result = solve(wrong, p.x0, callback=lambda state: met.append(state.fun))
    assert result.status is Status.STALLED and responses.count("second_attempt") == 1
    assert result.fun == pytest.approx(min(met), rel=1e-12)


def test_a_monotone_barrier_takes_over_from_an_adaptive_one_that_cycles(responses, monkeypatch):
    def cycle(self, least):
        if not responses:
            self.model = self.model.at(1e-3 if self.model.barrier > 1e-2 else 1e-1)
            self._forces = self.model.barrier * self._nearness

    monkeypatch.setattr(BarrierNewton, "_centre", cycle)
    known = known_problem(np.random.default_rng(1), 120)
    result = solve(known.problem(2), known.x0)
    assert result.success and responses == ["turn_monotone"]
    assert known.distance(result.x) <= 1e-4


@pytest.mark.parametrize("rise", [np.positive, lambda t: t**3, np.exp], ids=["line", "cube", "exp"])
def test_an_objective_that_runs_off_is_not_unbounded_if_no_point_is_feasible(rise):
    rows = {"type": "eq", "fun": lambda x: x[1] ** 2 + 1}
    result = minimize(lambda x: -rise(x[0]), [1.0, 30], constraints=rows)
    assert result.status is Status.INFEASIBLE
    assert result.constr_violation == pytest.approx(1)


def test_unbounded_along_a_curved_constraint_ends_on_it():
    p = problem(
        lambda x: -x[0],
        lambda x: np.array([-1.0, 0]),
        lambda x: [x[1] - x[0] ** 2],
        lambda x: [[-2 * x[0], 1]],
    )
    result = solve(p, [1.0, 1])
    assert result.status is Status.UNBOUNDED
    assert result.fun < -1e6 and result.x[1] == pytest.approx(result.x[0] ** 2, rel=1e-5)


def test_a_wrong_jacobian_stalls_and_is_no_proof_of_infeasibility():
    p = problem(lambda x: x @ x, lambda x: 2 * x, lambda x: [x.sum() - 4], lambda x: [[-1.0, -1]])
    assert solve(p, [0.0, 0]).status is Status.STALLED


def test_a_solve_that_has_been_feasible_never_ends_infeasible():
    """The constraint is flat at the start, and the objective leads into too shallow a well."""
    p = problem(
        lambda x: (x[0] - 2) ** 2,
        lambda x: 2 * (x - 2),
        lambda x: np.where(abs(x) < 1e-3, 0.0, 1e-3 + (x - 2) ** 2 / 1e3),
        lambda x: np.where(abs(x) < 1e-3, 0.0, 2 * (x - 2) / 1e3)[None],
    )
    result = solve(p, [0.0])
    assert result.status is Status.STALLED and result.constr_violation == 0
