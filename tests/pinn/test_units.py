"""Scales, and a verdict that needs no reference."""

from dataclasses import replace

import numpy as np
import pytest

from trsqp_pinn import PDE, Boundary, Dirichlet, Initial, Neumann, Settings, train

SMALL = Settings(depth=1, width=10, points=(60, 4, 1), max_iterations=40)
UNTRAINED = replace(SMALL, max_iterations=0)


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth - truth.mean())


def heated_bar(zero=0.0, degree=1.0, metre=1.0, pascal=1.0):
    """A bar, cooled along its length and held at both ends. No condition sizes its stress."""
    return PDE(
        domain={"x": (0, metre)},
        fields=["T", "u", "s"],
        equation=lambda p: (
            p.T_xx * metre**2 - 4 * (p.T - zero),
            p.s - pascal * (p.u_x - (p.T - zero) / degree),
            p.s_x,
        ),
        conditions=[
            Dirichlet("x", zero + degree, field="T", side="lower"),
            Neumann("x", 0.0, field="T", side="upper"),
            Dirichlet("x", 0.0, field="u"),
        ],
    )


def test_a_change_of_units_changes_nothing():
    settings, x = replace(SMALL, max_iterations=12), np.linspace(0, 1, 30)
    plain, other = train(heated_bar(), settings), train(heated_bar(293, 80, 1e-3, 2e11), settings)
    temperature, shift, stress = other.model(x=1e-3 * x)
    converted = [(temperature - 293) / 80, shift / 1e-3, stress / 2e11]
    np.testing.assert_allclose(converted, plain.model(x=x), atol=1e-6)
    assert other.residuals == pytest.approx(plain.residuals, rel=1e-2)
    assert other.error_estimate == pytest.approx(plain.error_estimate, rel=0.1)
    np.testing.assert_allclose(stress, -2e11 * np.tanh(2) / 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("equation", "condition", "scales", "offset", "size"),
    [
        (lambda p: p.u_xx, Boundary("x", lambda p: p.u_normal + p.u**4 - 300.0**4), {}, 300, 300),
        (lambda p: p.u_xx - 9 * (p.u - 293), Neumann("x", 50.0), {}, 293, 22),
        (lambda p: p.u_xx + 1e6, Dirichlet("x", lambda p: p.xp.sin(np.pi * p.x)), {}, 0, 1.4e5),
        (lambda p: p.u_xx + 1e6, Dirichlet("x", 2.0), {"u": 7.0}, 2, 7),
        (lambda p: p.u_xx + 1e6, Dirichlet("x", 2.0), {"u": (5.0, 7.0)}, 5, 7),
    ],
    ids=["radiation", "ambient", "source", "stated size", "stated"],
)
def test_scales_come_from_conditions_and_from_the_balance_of_terms(
    equation, condition, scales, offset, size
):
    pde = PDE(domain={"x": (0, 1)}, equation=equation, conditions=[condition], scales=scales)
    found = train(pde, UNTRAINED)
    assert found.status == "iteration limit"
    assert found.model.scales["u"] == (pytest.approx(offset), pytest.approx(size, rel=0.2))


SWING = PDE(
    domain={"t": (0, 3600)},
    equation=lambda p: p.u_tt + (p.u - 1e5) / 400**2,
    conditions=[Initial(1.2e5), Initial(0.0, order=1)],
)


@pytest.mark.parametrize("iterations", [3, 12, 25, 1000])
def test_the_error_estimate_follows_the_error(iterations):
    found, t = train(SWING, replace(SMALL, max_iterations=iterations)), np.linspace(0, 3600, 200)
    error = relative_error(found.model(t=t), 1e5 + 2e4 * np.cos(t / 400))
    assert 0.1 < max(found.error_estimate, 1e-7) / max(error, 1e-7) < 10
    assert list(found.residuals) == ["equation", *(f"conditions[{k}] (Initial)" for k in (0, 1))]
    if iterations == 3:
        assert error > 0.1 and found.status == "iteration limit"
    if iterations == 1000:
        assert found.status == "success" and found.iterations < 1000 and error < 1e-5


def test_conditions_that_contradict_each_other_at_a_corner_allow_a_success():
    pde = PDE(
        domain={"x": (0, 0.1), "t": (0, 400)},
        equation=lambda p: p.u_t - 1e-5 * p.u_xx,
        conditions=[
            Initial(293.0),
            Dirichlet("x", 373.0, side="lower"),
            Neumann("x", 0.0, side="upper"),
        ],
    )
    found = train(pde, Settings(depth=4, width=10, points=(600, 60, 60), max_iterations=170))
    x, k = np.linspace(0, 0.1, 30), np.arange(1, 40, 2)[:, None] * np.pi / 0.2
    truth = 373 - 80 * (20 / k * np.sin(k * x) * np.exp(-1e-5 * k**2 * 100)).sum(axis=0)
    assert found.status == "success" and found.residual > 0.1
    assert relative_error(found.model(x=x, t=100), truth) < 2e-2


def test_fields_that_have_shrunk_away_are_no_success():
    pde = PDE(
        domain={"x": (0, 1)},
        equation=lambda p: p.u_xx + p.k * p.u,
        unknowns={"k": 5.0},
        conditions=[Dirichlet("x", 0.0)],
    )
    found = train(pde, SMALL)
    assert abs(found.model(x=0.5)) < 1e-6 and found.status != "success"


def test_a_start_keeps_its_fields_under_other_scales():
    first, t = train(SWING, SMALL).model, np.linspace(0, 3600, 9)
    again = train(replace(SWING, scales={"u": (0, 1e6)}), Settings(max_iterations=0), start=first)
    np.testing.assert_allclose(again.model(t=t), first(t=t), rtol=1e-12)
    with pytest.raises(ValueError, match=r"start has the axes \['t'\]"):
        train(heated_bar(), start=first)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        ({"fields": ["u", "v"]}, {}, "no equation for the field v"),
        ({"unknowns": {"k": 1.0}}, {}, "k appears in no equation"),
        ({"objective": lambda p: p.u}, {"constraints": "exact"}, "takes an objective"),
        ({"inequalities": lambda p: p.u}, {"warm_up": 5}, "takes inequalities"),
    ],
)
def test_a_statement_that_cannot_work_is_refused_before_training(change, settings, message):
    with pytest.raises(ValueError, match=message):
        train(replace(SWING, **change), Settings(**settings), callback=pytest.fail)
