import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from scipy import optimize

import trsqp
from core.problems import generators, kkt_error, random_problem


def arguments(p, exact, bounded):
    second_order = {"hess": p.constraint_hessian} if exact else {}
    return {
        "jac": p.gradient,
        "hess": p.objective_hessian if exact else None,
        "bounds": optimize.Bounds(*p.bounds) if bounded else None,
        "constraints": optimize.NonlinearConstraint(
            p.constraints, *p.constraint_bounds, jac=p.jacobian, **second_order
        ),
    }


@pytest.mark.parametrize("inequalities", [False, True])
@settings(max_examples=25)
@given(generators)
def test_convex_problems_have_trust_constrs_point_and_multipliers(inequalities, rng):
    p = random_problem(rng, inequalities=inequalities)
    inequalities = inequalities and np.isfinite(p.bounds).any()
    with warnings.catch_warnings(action="ignore"):
        theirs = optimize.minimize(
            p.objective,
            p.inside,
            method="trust-constr",
            options={"gtol": 1e-12, "barrier_tol": 1e-10, "xtol": 1e-10},
            **arguments(p, True, inequalities),
        )
    assume(kkt_error(p, theirs.x) < 1e-6)
    for exact in (False, True):
        ours = trsqp.minimize(p.objective, p.x0, **arguments(p, exact, inequalities))
        assert ours.success
        assert_allclose(ours.x, theirs.x, atol=1e-4)
        assert_allclose(np.concatenate(ours.v), np.concatenate(theirs.v), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("inequalities", [False, True])
@pytest.mark.parametrize("hessian", ["exact", "sr1", "bfgs"])
@given(generators)
def test_nonconvex_problems_end_at_a_kkt_point(hessian, inequalities, rng):
    p = random_problem(rng, bend=0.5, inequalities=inequalities)
    result = trsqp.solve(p, p.x0, options=trsqp.Options(hessian=hessian))
    assert result.success
    assert kkt_error(p, result.x) < 1e-5
