"""cyipopt's interface, on problems whose answers and multipliers have closed forms."""

import importlib.util
import sys
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from trsqp_cyipopt import CyIpoptEvaluationError, Problem, minimize_ipopt, replace_ipopt

WISH = np.array([0.0, 4, 0, 0, 5])
LIMITS = {
    "lb": [4] + [-2e19] * 4,
    "ub": [1e19, 1] + [np.inf] * 3,
    "cl": [5, 11, -3],
    "cu": [5, 1e20, 1],
}
START = [5, 0, 3.5, 1, 0.5]
ANSWER = {
    "x": [4, 1, 3, 2, 1],
    "g": [5, 11, 1],
    "obj_val": 54,
    "mult_g": [-3.6, -0.4, 8 / 3],
    "mult_x_L": [8, 0, 0, 0, 0],
    "mult_x_U": [0, 6, 0, 0, 0],
}
SIGNED = ("obj_val", "mult_g", "mult_x_L", "mult_x_U")


class Blend:
    """Each kind of limit is active. It has first derivatives alone."""

    sense = 1

    def objective(self, x):
        return self.sense * np.sum((x - WISH) ** 2)

    def gradient(self, x):
        return self.sense * 2 * (x - WISH)

    def constraints(self, x):
        return [x[2] + x[3], x[2] ** 2 + x[3], x[4] ** 3]

    def jacobian(self, x):
        return np.array([[0, 0, 1, 1, 0], [0, 0, 2 * x[2], 1, 0], [0, 0, 0, 0, 3 * x[4] ** 2]])


class Dense(Blend):
    def hessian(self, x, y, factor):
        diagonal = 2 * self.sense * factor + np.array([0, 0, 2 * y[1], 0, 6 * x[4] * y[2]])
        return np.diag(diagonal)[np.tril_indices(5)]


class Sparse(Blend):
    """Its entries are out of order, and some come in parts."""

    def jacobianstructure(self):
        return [2, 1, 0, 0, 1, 1], [4, 2, 3, 2, 3, 2]

    def jacobian(self, x):
        return [3 * x[4] ** 2, x[2], 1, 1, 1, x[2]]

    def hessianstructure(self):
        return np.array([[4, 2, 0, 1, 2, 3, 4]] * 2)

    def hessian(self, x, y, factor):
        return [6 * x[4] * y[2], 2 * y[1]] + [2 * self.sense * factor] * 5


class Stateful(Sparse):
    """It differentiates where it was last evaluated, and answers in one array."""

    out = np.zeros(6)

    def objective(self, x):
        self.x = x.copy()
        return super().objective(x)

    def gradient(self, _):
        self.out[:5] = super().gradient(self.x)
        return self.out[:5]

    def constraints(self, x):
        self.out[:3] = super().constraints(x)
        x[:] = np.nan
        return self.out[:3]

    def jacobian(self, _):
        self.out[:] = super().jacobian(self.x)
        return self.out


def blend(model, **options):
    problem = Problem(5, 3, model, **LIMITS)
    for name, value in options.items():
        problem.add_option(name, value)
    return problem


def check(info, sense=1):
    assert info["status"] == 0 and info["status_msg"].startswith(b"Algorithm terminated success")
    for name, expected in ANSWER.items():
        factor = sense if name in SIGNED else 1
        assert_allclose(info[name], factor * np.array(expected), atol=1e-4, err_msg=name)


@pytest.mark.parametrize("model", [Blend, Dense, Sparse, Stateful])
def test_the_answer_has_ipopts_signs(model, capsys):
    x, info = blend(model(), mu_strategy=b"adaptive").solve(START)
    check(info)
    assert x is info["x"] and capsys.readouterr() == ("", "")


def test_a_subclass_is_its_own_model():
    class Own(Sparse, Problem):
        pass

    check(Own(5, 3, **LIMITS).solve(START)[1])


@pytest.mark.parametrize("structure", [None, ([1, 0, 1], [0, 0, 1])])
def test_the_hessian_is_a_lower_triangle(structure):
    matrix, seen = np.array([[2, -1.9], [-1.9, 2]]), []
    model = SimpleNamespace(
        objective=lambda x: x @ matrix @ x / 2 - x[0],
        gradient=lambda x: matrix @ x - [1, 0],
        hessian=lambda *_: matrix[structure or np.tril_indices(2)],
        hessianstructure=structure and (lambda: structure),
        intermediate=lambda *figures: seen.append(figures),
    )
    x, _ = Problem(2, 0, model).solve([5, 4])
    assert_allclose(x, np.linalg.solve(matrix, [1, 0]), rtol=1e-6)
    assert len(seen) <= 4


@pytest.mark.parametrize(
    "options", [{"obj_scaling_factor": -1.0}, {"nlp_scaling_method": "user-scaling"}]
)
def test_a_negative_scaling_maximises(options):
    model = Sparse()
    model.sense = -1
    problem = blend(model, **options)
    problem.set_problem_scaling(-2.0, [1, 2, 0.5, 1, 3], [10, 1, 0.1])
    check(problem.solve(START)[1], sense=-1)


def test_a_warm_start_is_used_on_request():
    model, numbers = Sparse(), []
    model.intermediate = lambda mode, number, *_: numbers.append(number)
    problem, counts = blend(model), []
    duals = [ANSWER[name] for name in SIGNED[1:]]
    for word in ("no", "yes"):
        problem.add_option("warm_start_init_point", word)
        check(problem.solve(np.add(ANSWER["x"], 1e-4), *duals)[1])
        counts.append(numbers[-1])
    assert counts[1] <= min(counts[0], 4)


def test_intermediate_sees_each_iterate_and_may_stop():
    model, seen = Sparse(), []

    def intermediate(mode, number, objective, *others):
        point, errors = problem.get_current_iterate(), problem.get_current_violations()
        assert len(others) == 8 and objective == model.objective(point["x"])
        residual = model.gradient(point["x"]) + Blend().jacobian(point["x"]).T @ point["mult_g"]
        residual += point["mult_x_U"] - point["mult_x_L"]
        assert_allclose(errors["grad_lag_x"], residual, atol=1e-12)
        assert errors["g_violation"][0] == abs(point["g"][0] - 5)
        seen.append(number)
        return number < 2

    model.intermediate = intermediate
    problem = blend(model)
    assert problem.solve(START)[1]["status"] == 5 and seen == [0, 1, 2]
    with pytest.raises(RuntimeError, match="during a call to solve"):
        problem.get_current_iterate()


@pytest.mark.parametrize(
    ("changes", "options", "status"),
    [
        ({}, {"max_iter": 1}, -1),
        ({}, {"max_cpu_time": 1e-9}, -4),
        ({"lb": [4, 0, 0, 0, 2]}, {}, 2),
        ({"lb": [4, 2, 0, 0, 0]}, {}, -11),
        ({"cl": [6, 0, 0]}, {}, -11),
    ],
)
def test_failures_have_ipopts_codes(changes, options, status):
    problem = Problem(5, 3, Sparse(), **LIMITS | changes)
    for option in options.items():
        problem.add_option(*option)
    assert problem.solve(START)[1]["status"] == status


def test_an_evaluation_error_is_a_step_too_far():
    def cost(x):
        if x[0] > 3.2:
            raise CyIpoptEvaluationError
        return np.hypot(1, 5 * (x[0] - 3))

    model = SimpleNamespace(objective=cost, gradient=lambda x: 25 * (x - 3) / cost(x))
    assert Problem(1, 0, model).solve([-20])[0] == pytest.approx([3], rel=1e-5)
    assert Problem(1, 0, model).solve([4])[1]["status"] == -13
    for jac in (model.gradient, None):
        assert minimize_ipopt(cost, -20, jac=jac).x == pytest.approx([3], rel=1e-4)


def broken(**methods):
    model = Sparse()
    vars(model).update(methods)
    return blend(model).solve(START)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Problem(0, 0, Blend()), "n=0"),
        (lambda: Problem(5, 3, Blend()), "give cl or cu"),
        (lambda: Problem(5, 0, Blend(), lb=[0]), "lb has length 1"),
        (lambda: Problem(5, 0), "method objective"),
        (lambda: blend(Blend(), tol="small"), "must be a positive number"),
        (
            lambda: blend(Blend(), gradient_approximation="finite-difference-values").solve(START),
            "exact",
        ),
        (lambda: blend(Blend()).set_problem_scaling(0), "not zero"),
        (lambda: broken(gradient=lambda x: None), "returned None"),
        (lambda: broken(jacobian=lambda x: x), "must return 6"),
        (lambda: broken(hessianstructure=lambda: ([0], [1])), "lower triangle"),
        (lambda: minimize_ipopt(np.sum, [0], callback=print), "not supported"),
        (lambda: minimize_ipopt(np.sum, [0], constraints={"fun": abs}), "'eq' or 'ineq'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        mistake()


def test_tuning_gets_one_warning():
    with pytest.warns(UserWarning, match="options: linear_solver$") as caught:
        blend(Blend(), linear_solver="ma57", sb="yes").solve(START)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_minimize_ipopt(order, sense):
    def cost(x, wish, *, weight):
        return weight * np.sum((x - wish) ** 2)

    rows = [
        {"type": "eq", "fun": lambda x, total: x[2] + x[3] - total, "args": (5,)},
        {"type": "ineq", "fun": lambda x, least: x[2] ** 2 + x[3] - least, "kwargs": {"least": 11}},
        {"type": "ineq", "fun": lambda x: 1 - x[4] ** 3},
    ]
    given = {}
    if order > 0:
        given["jac"] = lambda x, wish, weight: 2 * weight * (x - wish)
        for i, row in enumerate(rows):
            sign = -1 if i == 2 else 1
            row["jac"] = lambda x, *_, i=i, sign=sign, **__: sparse.coo_array(
                sign * Blend().jacobian(x)[[i]]
            )
    if order > 1:
        given["hess"] = lambda x, wish, weight: 2 * weight * np.eye(5)
        rows[0]["hess"] = lambda x, v, total: np.zeros((5, 5))
        rows[1]["hess"] = lambda x, v, least: np.diag([0, 0, 2 * v[0], 0, 0])
        rows[2]["hess"] = lambda x, v: np.diag([0, 0, 0, 0, -6 * x[4] * v[0]])
    bounds = [(4, None), (None, 1)] + [(None, 1e19)] * 3
    options = {b"obj_scaling_factor": float(sense), "maxiter": 100, "disp": False}
    found = minimize_ipopt(
        cost,
        START,
        (WISH,),
        {"weight": sense},
        bounds=bounds,
        constraints=rows,
        options=options,
        **given,
    )
    assert found.success and found.nit > 0 and found.fun == pytest.approx(54 * sense, rel=1e-5)
    info = found.info
    check(info | {"g": info["g"] + ANSWER["g"], "mult_g": info["mult_g"] * [1, 1, -1]}, sense)


def test_minimize_ipopt_lists_the_sides_of_scipys_constraints():
    band = optimize.LinearConstraint(np.eye(3), [1, 2, -9], [9, 2, -3])
    info = minimize_ipopt(lambda x: x @ x, np.zeros(3), constraints=band).info
    assert_allclose(info["g"], [0, 0, 6, 8, 0], atol=1e-5)
    assert_allclose(info["mult_g"], [-4, -2, 0, 0, -6], atol=1e-4)


def test_functions_with_their_derivatives_may_share_an_array():
    out = np.zeros(2)

    def row(x, i):
        out[:] = np.eye(2)[i]
        return x[i] - 1 - i, out

    rows = [{"type": "eq", "fun": row, "jac": True, "args": (i,)} for i in range(2)]
    found = minimize_ipopt(lambda x: (x @ x, 2 * x), [0, 0], jac=True, constraints=rows)
    assert found.success and found.info["mult_g"] == pytest.approx([-2, -4])


@pytest.mark.parametrize(
    ("more", "status"),
    [
        ({"options": {"max_cpu_time": 1e-9}}, -4),
        ({"options": {"maxiter": 1}}, -1),
        ({"bounds": [(2, 1)]}, -11),
    ],
)
def test_minimize_ipopt_fails_with_ipopts_codes(more, status):
    found = minimize_ipopt(optimize.rosen, [-1.2, 1], **more)
    assert (found.success, found.status) == (False, status)


def test_a_method_goes_to_scipy():
    found = minimize_ipopt(
        lambda x, at: (x[0] - at) ** 2, 0, kwargs={"at": 3}, method="Nelder-Mead"
    )
    assert "final_simplex" in found and found.x == pytest.approx([3], abs=1e-3)


def test_cyipopt_is_replaced_only_inside(monkeypatch):
    theirs = ModuleType("cyipopt")
    monkeypatch.setitem(sys.modules, "cyipopt", theirs)
    with pytest.raises(ZeroDivisionError), replace_ipopt():
        with replace_ipopt():
            assert importlib.util.find_spec("cyipopt").name == "cyipopt"
        import cyipopt
        from cyipopt.scipy_interface import minimize_ipopt as imported

        assert (cyipopt.Problem, imported) == (Problem, minimize_ipopt)
        raise ZeroDivisionError
    assert sys.modules["cyipopt"] is theirs and "cyipopt.scipy_interface" not in sys.modules
