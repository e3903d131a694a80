import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import NonlinearConstraint

import trsqp
from core.problems import KINDS, CurvedSphere, CurvedValley, Sphere, generators, random_problem
from trsqp import check_derivatives


@given(generators)
def test_right_derivatives_pass(rng):
    p = random_problem(rng, bend=1.0, inequalities=True)
    assert check_derivatives(p, p.x0).ok


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_right_derivatives_pass_in_both_precisions(dtype):
    assert check_derivatives(CurvedValley(), CurvedValley().x0.astype(dtype))


@pytest.mark.parametrize("n", [4, 700])
@pytest.mark.parametrize(
    ("name", "entry"), [("gradient", (2,)), ("jacobian", (0, 3)), ("hessian", (1, 2))]
)
def test_the_wrong_entry_is_named(name, entry, n):
    p = CurvedValley(n)
    right = getattr(p, name)

    def wrong(*arguments):
        value = right(*arguments)
        value[entry] *= 1.01
        return value

    setattr(p, name, wrong)
    check = check_derivatives(p, p.x0)
    (mismatch,) = check.mismatches
    assert (mismatch.derivative, mismatch.entry) == (name, entry)
    assert mismatch.given == pytest.approx(1.01 * mismatch.expected, rel=1e-4)
    assert str(check).startswith(f"{name}{list(entry)} is")


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix(kind):
    p = Sphere()
    p.jacobian = lambda x: KINDS[kind](np.array([[2, 2, 3]]) * x)
    assert [m.entry for m in check_derivatives(p, np.ones(3)).mismatches] == [(0, 2)]


def test_a_wrong_transpose_is_found():
    p = Sphere()
    p.jacobian = lambda x: trsqp.Operator((1, 3), lambda v: [2 * x @ v], lambda w: x * w)
    assert "jacobian.T" in str(check_derivatives(p, np.ones(3)))


def test_a_hessian_that_is_not_finite_is_named():
    p = CurvedSphere()
    p.hessian = lambda x, y: np.full((3, 3), np.nan)
    assert "hessian[0, 0] is nan" in str(check_derivatives(p, np.ones(3)))


def test_the_option_of_minimize():
    def run(factor):
        circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac=lambda x: [2, factor] * x)
        return trsqp.minimize(
            np.sum, [1, 2], constraints=circle, options={"check_derivatives": True}
        )

    assert run(2).success
    with pytest.raises(ValueError, match=r"jacobian\[0, 1\] is 6, but should be 4"):
        run(3)
