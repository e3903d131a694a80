"""Names, conflicts and `report()`."""

import copy
import itertools
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse

import trsqp
from trsqp import Status


def linear(matrix, lower, upper, cost, bounds=None, kind=np.array, **more):
    matrix, cost = np.array(matrix, float), np.array(cost, float)
    return SimpleNamespace(
        objective=lambda x: cost @ x,
        gradient=lambda x: cost,
        constraints=lambda x: matrix @ x,
        jacobian=lambda x: kind(matrix),
        constraint_bounds=(lower, upper),
        bounds=bounds,
        **more,
    )


def at_least_zero(**rows):
    return [{"type": "ineq", "fun": fun, "name": name} for name, fun in rows.items()]


def conflict(result):
    assert result.status == Status.INFEASIBLE, result.message
    return result.message.partition("In conflict: ")[2]


def as_operator(matrix):
    return trsqp.Operator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, as_operator])
def test_a_conflict_has_its_rows_and_bounds_by_name(kind):
    problem = linear(
        [[1, 1, 0], [0, 0, 1], [0, 1, 0]],
        [5, -np.inf, -np.inf],
        [np.inf, 0, 9],
        [0, 0, -1],
        ([0, 0, 0], [1, 2, 3]),
        kind,
        names=(["oil", "gas", "coal"], ["demand", "smoke", "pipe"]),
    )
    found = conflict(trsqp.solve(problem, np.zeros(3)))
    assert found == "demand (off by 2); with the bounds oil <= 1, gas <= 2."


def test_of_rows_that_say_the_same_one_is_enough():
    rows = at_least_zero(a=lambda x: x[0] - 3, b=lambda x: x[0] - 2.9, c=lambda x: 1 - x[0])
    found = conflict(trsqp.minimize(lambda x: x @ x, [0.0, 1.0], constraints=rows))
    assert sorted(re.findall(r"(\w) \(off", found)) == ["a", "c"]


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_curved_rows_conflict_without_their_bystanders(unit):
    rows = at_least_zero(
        left=lambda x: unit * (1 - x[0] ** 2 - x[1] ** 2),
        right=lambda x: 1 - (x[0] - 3) ** 2 - x[1] ** 2,
        floor=lambda x: x[2] - 1,
    )
    rows.append({"type": "eq", "fun": lambda x: x[3] - x[0] * x[2], "name": "tied"})
    found = conflict(trsqp.minimize(np.sum, [1.0, 2.0, 0.0, 0.0], constraints=rows))
    assert set(re.findall("left|right|floor|tied|bounds", found)) == {"left", "right"}


def test_a_row_that_nothing_meets_stands_alone():
    rows = at_least_zero(never=lambda x: -1 - x[0] ** 2, other=lambda x: x[1] - x[0])
    result = trsqp.minimize(np.sum, [1.0, 3.0], bounds=[(0, None)] * 2, constraints=rows)
    assert conflict(result) == "never (off by 1)."


@pytest.mark.parametrize("seed", range(20))
def test_a_linear_conflict_is_irreducible(seed):
    random, (m, n) = np.random.default_rng(seed), (14, 5)
    matrix = random.normal(size=(m, n)) * (random.random((m, n)) < 0.6)
    matrix[-1], upper = -matrix[:3].sum(axis=0), random.normal(size=m)
    upper[-1] = -upper[:3].sum() - 1
    rows, columns = 10 ** random.uniform(-2, 2, m), 10 ** random.uniform(-2, 2, n)
    problem = linear(
        rows[:, None] * matrix / columns,
        -np.inf,
        rows * upper,
        np.zeros(n),
        (-columns, columns),
        linear_rows=np.ones(m, bool),
    )
    found = conflict(trsqp.solve(problem, np.zeros(n)))
    named = [(matrix[int(j)], upper[int(j)]) for j in re.findall(r"constraint (\d+)", found)]
    for i, side in re.findall(r"x\[(\d)\] ([<>])=", found):
        named.append((np.eye(n)[int(i)] * (1 if side == "<" else -1), 1))

    def can_hold(subset):
        a, b = zip((np.zeros(n), 0), *subset, strict=True)
        return optimize.linprog(np.zeros(n), a, b, bounds=(None, None)).success

    assert not can_hold(named)
    assert all(map(can_hold, itertools.combinations(named, len(named) - 1)))


def test_a_long_conflict_is_cut_short():
    n = 300
    chain = np.eye(n - 1, n, 1) - np.eye(n - 1, n)
    bounds = np.append(0, np.full(n - 1, -np.inf)), np.append(np.full(n - 1, np.inf), 1)
    problem = linear(chain, 1, np.inf, np.zeros(n), bounds, sparse.csr_array)
    found = conflict(trsqp.solve(problem, np.zeros(n)))
    assert found.endswith("and 289 more; with the bounds x[0] >= 0, x[299] <= 1.")


def workshop(hours=40.0, **keywords):
    return trsqp.minimize(
        lambda x: -5 * np.log1p(x[0]) - 8 * np.log1p(x[1]) - x[2],
        np.ones(3),
        bounds=[(0, None), (0, None), (0, 2)],
        constraints=at_least_zero(wood=lambda x: 30 - x[0], hours=lambda x: hours - x @ [2, 4, 1]),
        **keywords,
    )


@pytest.mark.parametrize("method", [None, "SLSQP"])
def test_a_price_is_the_derivative_of_the_objective_in_the_limit(method):
    report = workshop(method=method).report()
    assert [(a.name, a.relation, a.limit) for a in report.active] == [
        ("hours", ">=", 0),
        ("x[2]", "<=", 2),
    ]
    price = (workshop(hours=39.99).fun - workshop(hours=40.01).fun) / 0.02
    assert [a.price for a in report.active] == pytest.approx([price, price - 1], rel=1e-4)
    assert not report.warnings and "wood" not in report and repr(report) == report
    assert re.search(rf"hours +>= 0 +{price:.3f}", report)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_near_bound_is_not_an_active_one(unit):
    result = trsqp.minimize(
        lambda x: (x[0] / unit - 1) ** 2, [0.5 * unit], bounds=[(0, 1.0005 * unit)]
    )
    assert not result.report().active and not result.report().warnings


def test_dependent_rows_come_in_sets():
    matrix = [[1, 1, 0, 0], [2e3, 2e3, 0, 0], [0, 0, 1, 0], [1, -1, 0, 1]]
    problem = linear(matrix, [2, 4e3, 0, 0], [2, 4e3, 0, 0], [1, 0, 1, 0], (0, np.inf))
    problem.names = None, ["mass", "grams", "idle", "other"]
    first, second = trsqp.solve(problem, np.ones(4)).report().warnings[:2]
    assert first.endswith(": mass, grams.")
    assert second.endswith("idle, the bound on x[2].")


@pytest.mark.parametrize("is_dependent", [False, True])
def test_dependence_in_a_large_network(is_dependent):
    """Flow is conserved at each node of a ring, and the last such row follows from the others."""
    n = 1500
    ring = sparse.csr_array(sparse.eye_array(n) - sparse.eye_array(n, k=1)).tolil()
    ring[-1, 0] = -1
    ring = sparse.csr_array(ring)[: n if is_dependent else n - 1]
    problem = SimpleNamespace(
        objective=lambda x: (x - 1) @ (x - 1) + x[0],
        gradient=lambda x: 2 * (x - 1) + np.eye(1, n)[0],
        constraints=lambda x: ring @ x,
        jacobian=lambda x: ring,
        hessian=lambda x, y: 2 * sparse.eye_array(n),
    )
    report = trsqp.solve(problem, np.zeros(n)).report()
    assert ("dependent" in report) == is_dependent == ("and 1490 more." in report)
    assert len(report.active) == ring.shape[0] and report.count("\n") < 30


TIMES = np.linspace(0, 1, 7)


def product(x):
    """Only x[0] * x[1] and x[2] show, and x[3] is unused."""
    return np.sum((x[0] * x[1] * TIMES + x[2] - np.exp(TIMES)) ** 2)


def product_gradient(x):
    r = 2 * (x[0] * x[1] * TIMES + x[2] - np.exp(TIMES))
    return np.array([x[1] * r @ TIMES, x[0] * r @ TIMES, r.sum(), 0])


@pytest.mark.parametrize("jac", [None, product_gradient])
@pytest.mark.parametrize("units", [np.ones(4), np.array([1e-4, 1e3, 1e5, 1e-3])])
def test_variables_that_nothing_determines(jac, units):
    result = trsqp.minimize(
        lambda x: product(x / units),
        units * [1, 2, 3, 4],
        jac=jac and (lambda x: jac(x / units) / units),
    )
    unused, combined = result.report().warnings
    assert "determines x[3]:" in unused and "determines x[0], x[1]:" in combined


def test_an_edge_of_a_linear_programme_is_undetermined():
    problem = linear(
        [[1, 1, 0]], 1, np.inf, [1, 1, 1], (0, 1), hessian=lambda x, y: np.zeros((3, 3))
    )
    [warning] = trsqp.solve(problem, np.full(3, 0.5)).report().warnings
    assert "determines x[0], x[1]:" in warning


@pytest.mark.parametrize(
    ("fun", "x0", "more"),
    [
        (optimize.rosen, [0, 0, 0], {}),
        (optimize.rosen, [0, 0], {"jac": optimize.rosen_der, "hess": optimize.rosen_hess}),
        (lambda x: x @ x, [0, 0], {"jac": lambda x: 2 * x}),
        (lambda x: x[0] ** 4, [0], {"jac": lambda x: 4 * x**3, "hess": lambda x: [12 * x**2]}),
        (lambda x: 1e6 + (x - 1) @ (x - 1), [0, 3], {}),
        (lambda x: (x[0] - 1) ** 2, [0, 3], {"constraints": {"type": "eq", "fun": np.diff}}),
        (np.sum, [1, 0], {"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}),
    ],
)
def test_a_sound_model_gets_no_warning(fun, x0, more):
    result = trsqp.minimize(fun, np.array(x0, float), **more)
    assert result.success and not result.report().warnings


def test_a_report_costs_nothing_until_it_is_asked_for_and_then_once():
    points = []
    result = trsqp.minimize(lambda x: points.append(x) or product(x), [1.0, 2, 3, 4])
    assert len(points) == result.nfev
    first, spent = result.report(), len(points)
    assert result.nfev < spent <= result.nfev + 200 and (points[-1] == result.x).all()
    assert result.report() == first and len(points) == spent


@pytest.mark.parametrize("spare", [0, 1, 2, 3, 10, 30])
def test_a_report_keeps_within_the_budget(spare):
    points, budget = [], trsqp.minimize(product, [1.0, 2, 3, 4]).nfev + spare
    result = trsqp.minimize(
        lambda x: points.append(x) or product(x), [1.0, 2, 3, 4], options={"maxfev": budget}
    )
    assert result.report().startswith(result.message) and len(points) <= budget


def test_a_report_notices_that_the_model_has_changed():
    target = np.ones(2)
    result = trsqp.minimize(lambda x: (x - target) @ (x - target), np.zeros(2))
    target += 1
    assert "no longer give the values" in result.report()


def test_a_failure_has_violations_and_no_prices():
    rows = at_least_zero(far=lambda x: x[0] - 3)
    report = trsqp.minimize(np.sum, [0.5], bounds=[(0, 1)], constraints=rows).report()
    assert "Violated: far by 2" in report and "x[0]" in report and "price" not in report
    undefined = trsqp.minimize(lambda x: np.nan, [0.5], constraints=rows)
    assert undefined.report().startswith(undefined.message)


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_results_can_be_copied_with_their_reports(copied):
    problem = linear([[1, 2]], 2, np.inf, [1, 1], (0, 5), as_operator, names=(None, ["need"]))
    for result in (workshop(), workshop(method="SLSQP"), trsqp.solve(problem, np.ones(2))):
        twin = copied(result)
        assert twin.report().active == result.report().active != ()
        assert repr(twin) == repr(result) and "_result" not in repr(twin)
        assert np.all(twin.x_scale == result.x_scale) and np.all(twin.x_scale > 0)
        assert copied(result.report()).active == result.report().active
    assert workshop(warm_start=copied(workshop())).success


def test_each_row_of_a_constraint_may_have_a_name():
    pair = {"type": "ineq", "fun": lambda x: x[2:] - 1, "name": "depth"}
    wide = optimize.LinearConstraint(np.eye(2, 4), [1, 2])
    wide.name = ["north", "south"]
    report = trsqp.minimize(np.sum, np.full(4, 3.0), constraints=[wide, pair]).report()
    assert {a.name for a in report.active} == {"north", "south", "depth[0]", "depth[1]"}
