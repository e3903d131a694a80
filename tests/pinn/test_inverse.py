"""Unknowns with their standard errors, open fields, and designs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from trsqp_pinn import PDE, Dirichlet, Initial, Integral, Settings, Unknown, train

SMALL = Settings(depth=1, width=12, points=(80, 2, 1), max_iterations=70)
T = np.linspace(0, 3600, 40)
NOISE = np.random.default_rng(0).normal(size=(2, T.size))


def cooling(rate, ambient):
    return ambient + (373 - ambient) * np.exp(-rate * T)


def newton(observations, **unknowns):
    return PDE(
        domain={"t": (0, 3600)},
        equation=lambda p: p.u_t + p.h * (p.u - p.room),
        conditions=[Initial(373.0)],
        unknowns={"h": 1e-4, "room": 300.0} | unknowns,
        observations={"t": T, **observations},
    )


@pytest.mark.parametrize("sigma", [None, np.geomspace(0.1, 2, T.size)], ids=["estimated", "given"])
def test_unknowns_and_their_errors_are_those_of_a_classical_fit(sigma):
    seen = cooling(1e-3, 293) + (0.5 if sigma is None else sigma) * NOISE[0]
    found = train(newton({"u": seen} | ({} if sigma is None else {"u_sigma": sigma})), SMALL)
    best, covariance = optimize.curve_fit(
        lambda _, *q: cooling(*q), T, seen, (1e-3, 293), sigma, absolute_sigma=sigma is not None
    )
    errors = np.sqrt(np.diag(covariance))
    assert found.status == "success"
    assert np.all(abs(list(found.model.unknowns.values()) - best) < 0.2 * errors)
    np.testing.assert_allclose(list(found.standard_errors.values()), errors, rtol=0.1)


def test_a_bound_holds_and_understated_noise_is_noticed():
    observations = {"u": cooling(1e-3, 293) + 0.5 * NOISE[0], "u_sigma": np.full(T.size, 0.01)}
    with pytest.warns(RuntimeWarning) as caught:
        found = train(newton(observations, room=Unknown(300.0, lower=295.0)), SMALL)
    assert found.model.unknowns["room"] == 295
    first, second = (str(warning.message) for warning in caught)
    assert "room ended on its bound" in first and "times the standard deviations" in second


def test_each_field_has_its_own_noise():
    decay = np.exp(-1e-3 * T)
    pde = PDE(
        domain={"t": (0, 3600)},
        fields=["a", "b"],
        equation=lambda p: (p.a_t + p.k * p.a, p.b_t - p.k * p.a),
        conditions=[Initial((1.0, 0.0))],
        unknowns={"k": 3e-3},
        observations={"t": T, "a": decay + 0.1 * NOISE[0], "b": 1 - decay + 1e-3 * NOISE[1]},
    )
    found, expected = train(pde, SMALL), 1e-3 / np.linalg.norm(T * decay)
    assert found.standard_errors["k"] == pytest.approx(expected, rel=0.3)
    assert found.model.unknowns["k"] == pytest.approx(1e-3, abs=3 * expected)


def test_coefficients_that_can_shrink_together_keep_their_ratio_and_are_reported():
    pde = replace(
        newton({"u": cooling(1e-3, 293) + 0.5 * NOISE[0]}, mass=50.0, h=1.0),
        equation=lambda p: p.mass * p.u_t + p.h * (p.u - p.room),
    )
    with pytest.warns(RuntimeWarning, match="do not determine h = .*, mass = "):
        found = train(pde, SMALL)
    learned = found.model.unknowns
    assert learned["h"] / learned["mass"] == pytest.approx(1e-3, rel=0.02) and learned["mass"] > 1
    assert found.standard_errors["room"] < 0.5


def test_an_open_field_stays_smooth():
    x = np.linspace(0, 1, 40)
    pde = PDE(
        domain={"x": (0, 1)},
        fields=["u", "f"],
        equation=lambda p: p.u_xx + p.f,
        conditions=[Dirichlet("x", 0.0, field="u")],
        observations={"x": x, "u": np.sin(np.pi * x) + 0.01 * NOISE[0]},
    )
    found = train(pde, replace(SMALL, depth=2, width=8, max_iterations=150))
    assert abs(found.model(x=x)[1] / np.pi**2 - np.sin(np.pi * x)).mean() < 0.1


def test_a_design_meets_its_inequality():
    """A string is pressed onto an obstacle, which it leaves along tangents."""
    pde = PDE(
        domain={"x": (-1, 1)},
        fields=["u", "slope"],
        equation=lambda p: p.u_x - p.slope,
        conditions=[Dirichlet("x", 0.0, field="u")],
        objective=lambda p: p.slope,
        inequalities=lambda p: 0.75 - 3 * p.x**2 - p.u,
    )
    found, x = train(pde, replace(SMALL, depth=2, width=8, max_iterations=150)), np.linspace(-1, 1)
    touch = 1 - 0.75**0.5
    truth = np.where(abs(x) < touch, 0.75 - 3 * x**2, 6 * touch * (1 - abs(x)))
    np.testing.assert_allclose(found.model(x=x)[0], truth, atol=5e-3)
    assert found.residual < 1e-3 and "inequalities" in found.residuals


def test_an_integral_normalises_a_mode():
    pde = PDE(
        domain={"x": (0, 0.02)},
        equation=lambda p: p.u_xx + p.k * p.u,
        unknowns={"k": 2e4},
        conditions=[Dirichlet("x", 0.0), Integral(lambda p: p.u**2, 4.0)],
    )
    found = train(pde, SMALL)
    assert found.model.unknowns["k"] == pytest.approx((np.pi / 0.02) ** 2, rel=1e-5)
    assert abs(found.model(x=0.01)) == pytest.approx(20, rel=1e-5)
    assert found.status == "success" and found.standard_errors == {}
