"""From a PDE's statement to the optimisation problem."""

from dataclasses import replace

import numpy as np
import pytest

from trsqp_pinn import (
    PDE,
    Boundary,
    Dirichlet,
    Disc,
    Initial,
    Neumann,
    Periodic,
    Polygon,
    Settings,
    Unknown,
    equations,
)
from trsqp_pinn._backend import use_backend
from trsqp_pinn._network.formulation import Formulation
from trsqp_pinn._statement.quadrature import rule
from trsqp_pinn._statement.sampling import collocation, in_layers, labels, scrambled

SYSTEM = PDE(
    domain={"x": (-1, 2), "x2": (0, 1), "t": (1, 3)},
    fields=["u", "v"],
    unknowns={"k": 0.7},
    equation=lambda p: (p.u_xxx2 - p.k * p.v, p.v_t * p.xp.exp(p.x2)),
    conditions=[
        Initial(lambda p: (p.x, 2.0), order=1),
        Dirichlet("x", 3.0, field="v", side="upper"),
        Neumann("x", lambda p: p.t, field="u"),
        Periodic("x2", field="u", order=1),
        Boundary("x", lambda p: p.v + 2 * p.v_x, side="lower"),
    ],
    observations={"x": [0, 1], "x2": [0.5, 0.2], "t": [1, 2], "v": [4, 5]},
)


def by_differences(model, points):
    """The residuals of SYSTEM, from the NumPy model."""

    def d(field, z, *axes):
        if not axes:
            return model(x=z[:, 0], x2=z[:, 1], t=z[:, 2])[field]
        h = 1e-3 * np.eye(3)[axes[0]]
        return (d(field, z + h, *axes[1:]) - d(field, z - h, *axes[1:])) / 2e-3

    inside, start, upper, both, ends, lower = (sites[:, :3] for sites in points)
    other = ends + np.array([0, 1, 0])
    blocks = [
        [d(0, inside, 0, 0, 1) - 0.7 * d(1, inside), d(1, inside, 2) * np.exp(inside[:, 1])],
        [d(0, start, 2) - start[:, 0], d(1, start, 2) - 2],
        [d(1, upper) - 3],
        [np.where(both[:, 0] == 2, 1, -1) * d(0, both, 0) - both[:, 2]],
        [d(0, ends) - d(0, other), d(0, ends, 1) - d(0, other, 1)],
        [d(1, lower) + 2 * d(1, lower, 0)],
    ]
    return np.concatenate([np.column_stack(block).ravel() for block in blocks])


@pytest.mark.parametrize(("name", "first_layer"), [("jax", "sine"), ("torch", "tanh")])
def test_one_statement_serves_both_backends(name, first_layer):
    pytest.importorskip(name)
    rng = np.random.default_rng(0)
    points = collocation(SYSTEM, (3, 2, 2), scrambled(rng))
    with use_backend(name) as backend:
        settings = Settings(depth=2, width=4, objective="mean", first_layer=first_layer)
        formulation = Formulation(SYSTEM, settings, backend, labels(SYSTEM, 0, 0, rng), rng)
        problem, x = formulation.problem(points), formulation.x0
        x[:-1] += rng.normal(0, 0.2, x.size - 1)
        model = formulation.model(x)

        np.testing.assert_allclose(problem.constraints(x), by_differences(model, points), atol=1e-3)
        misfit = model(x=[0, 1], x2=[0.5, 0.2], t=[1, 2])[1] - [4, 5]
        assert float(problem.objective(x)) == pytest.approx(np.mean(misfit**2))
        assert formulation.misfit(np.mean(misfit**2)) == pytest.approx(np.mean(misfit**2) ** 0.5)
        step = 1e-6 * rng.normal(size=x.size)
        change = (problem.constraints(x + step) - problem.constraints(x - step)) / 2
        np.testing.assert_allclose(problem.jacobian(x) @ step, change, atol=1e-12)

        # The jets share nothing with the framework's differentiation.
        residuals, values, rows = formulation.residuals, [], []
        for law, sites in zip(formulation.system.laws, points, strict=True):
            slopes = law.expression.slopes(residuals.inputs(law.expression, x, sites), sites)
            values += [*residuals.values(law.expression, x, sites).T.ravel()]
            found = residuals.rows(law.expression, x, sites, slopes)
            rows += [*found.swapaxes(0, 1).reshape(-1, x.size)]
        np.testing.assert_allclose(values, problem.constraints(x), atol=1e-12)
        np.testing.assert_allclose(rows, problem.jacobian(x), atol=1e-12)


def test_points_lie_where_their_conditions_hold():
    inside, start, upper, both, ends, lower = collocation(SYSTEM, (50, 6, 4), scrambled(0))
    assert ((inside > [-1, 0, 1]) & (inside < [2, 1, 3])).all()
    assert start[:, 2].tolist() == [1] * 4
    assert (upper[:, 0].tolist(), lower[:, 0].tolist()) == ([2] * 6, [-1] * 6)
    assert both[:, 0].tolist() == [-1, -1, -1, 2, 2, 2]
    assert ends[:, 1].tolist() == [0] * 6


def test_candidates_reach_thin_layers_at_the_start_and_at_both_faces_of_the_other_axes():
    moved = in_layers(SYSTEM, collocation(SYSTEM, (1200, 2, 2), scrambled(0))[0])
    parts = (moved - [-1, 0, 1]) / [3, 1, 2]
    distances = np.hstack([parts, 1 - parts[:, :2]])
    assert distances.min() > 0 and (distances.min(axis=1) <= 0.05).all()
    assert (np.sort(distances)[:, 1] <= 0.05).mean() > 0.5  # near an edge
    assert (distances.min(axis=0) < 3e-4).all()


@pytest.mark.parametrize(
    ("domain", "volume", "moment"),
    [
        ({"x": (1, 3), "y": (0, 2), "t": (0, 5)}, 20, 260 / 3),
        (Disc((0, 0), 2) - Disc((0.5, 0), 1), 3 * np.pi, 3.5 * np.pi),
        (Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]).over(t=(0, 2)), 6, 6),
    ],
)
def test_quadrature_is_accurate_in_every_draw(domain, volume, moment):
    pde, rng = PDE(domain=domain, equation=lambda p: p.u), np.random.default_rng(0)
    first, second = rule(pde, 1000, rng), rule(pde, 1000, rng)
    assert not np.isin(first.points[:, 0], second.points[:, 0]).any()
    for points, weights in (first, second):
        assert weights.sum() == pytest.approx(volume, rel=2e-5)
        assert weights @ points[:, 0] ** 2 == pytest.approx(moment, rel=1e-4)


def test_the_papers_network_and_labels():
    pde, settings, rng = equations.transport(), Settings.paper(), np.random.default_rng(0)
    data = labels(pde, settings.labels, settings.noise, rng)
    noise = data.values[:, 0] - pde.solution(*data.points.T)
    assert 0.0099 < np.abs(noise).max() <= 0.01
    assert np.abs(np.corrcoef([noise, *data.points.T])[0, 1:]).max() < 0.1
    with use_backend("jax") as backend:
        formulation = Formulation(pde, settings, backend, data, rng)
        assert formulation.x0.size == 7851
        problem = formulation.problem(collocation(pde, settings.points, scrambled(rng)))
        assert problem.constraints(formulation.x0).shape == (12,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"domain": {"x": (1, 0)}}, r"domain\['x'\]"),
        ({"domain": {"x": (0, np.inf)}}, "finite"),
        ({"fields": "uv"}, "list of at least one field"),
        ({"fields": ["u_1"]}, "letters and digits"),
        ({"unknowns": {"x": 1}}, "used twice"),
        ({"conditions": [Dirichlet("y")]}, "axis 'y'"),
        ({"conditions": [Dirichlet("x", field="w")]}, "field 'w'"),
        ({"conditions": [Dirichlet("x", side="left")]}, "side='left'"),
        ({"conditions": [Periodic("x", order=-1)]}, "order=-1"),
        ({"observations": {"x": [0], "u": [0]}}, "needs all of"),
        ({"observations": {"x": [0], "t": [0, 1], "u": [0]}}, "one length"),
        ({"observations": {"x": [0], "t": [0], "u": [np.nan]}}, "not finite"),
        ({"observations": {"x": [0], "t": [0], "u": [1], "u_sigma": [0]}}, "must be positive"),
        ({"observations": {"x": [0], "t": [0], "u_sigma": [1]}}, "needs all of"),
        ({"unknowns": {"k": np.nan}}, "must be finite"),
        ({"scales": {"u": (1, 0)}}, "positive size"),
        ({"scales": {"x": 1}}, "neither a field nor an unknown"),
        ({"columns": {"Time": "t"}}, "its keys are among"),
    ],
)
def test_a_wrong_statement_raises_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        replace(equations.transport(), **change)


@pytest.mark.parametrize(
    ("bounds", "message"), [({"lower": 2, "upper": 0}, "cross"), ({"lower": 2}, "outside")]
)
def test_wrong_bounds_raise_at_once(bounds, message):
    with pytest.raises(ValueError, match=message):
        Unknown(1.0, **bounds)
