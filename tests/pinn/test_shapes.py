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
    train,
)
from trsqp_pinn._statement.sampling import collocation, graded, shifted

SQUARE = Polygon([(0, 0), (0, 2), (2, 2), (2, 0)], name=["left", "top", "right", None])
PLATE = (SQUARE | Disc((2, 1), 0.5, name="ear")) - Disc((1, 1), 0.25, name="hole")


def sites(domain, *conditions):
    pde = PDE(domain=domain, equation=lambda p: p.u, conditions=conditions)
    return collocation(pde, (2000, 400, 50), shifted(np.random.default_rng(0)))


def test_points_fill_a_shape_evenly():
    x, y = sites(PLATE)[0].T
    assert np.hypot(x - 1, y - 1).min() > 0.25 and np.hypot(x - 2, y - 1)[x > 2].max() < 0.5
    ear, hole = np.pi / 8, np.pi / 16
    assert np.mean(x > 2) == pytest.approx(ear / (4 + ear - hole), abs=0.005)


def test_named_parts_have_outward_normals():
    assert PLATE.parts == ["left", "top", "right", "ear", "hole", "boundary"]
    _, left, right, ear, hole = sites(PLATE, *map(Neumann, ["left", "right", "ear", "hole"]))
    np.testing.assert_allclose(left[:, [0, 2, 3]], [[0, -1, 0]] * 400, atol=1e-14)
    assert abs(right[:, 1] - 1).min() >= 0.5  # the ear covers the rest
    np.testing.assert_allclose(ear[:, :2], [2, 1] + 0.5 * ear[:, 2:], atol=1e-14)
    np.testing.assert_allclose(hole[:, :2], [1, 1] - 0.25 * hole[:, 2:], atol=1e-14)
    np.testing.assert_allclose(np.hypot(*hole[:, 2:].T), 1)


def test_the_whole_boundary_obeys_the_divergence_theorem():
    edge = sites(PLATE, Dirichlet("boundary"))[1]
    length, area = 7 + np.pi, 4 + np.pi / 16
    assert length * np.vecdot(edge[:, :2], edge[:, 2:]).mean() == pytest.approx(2 * area, rel=0.02)


def test_points_crowd_towards_inner_corners_alone():
    def crowd(domain, place):
        pde = PDE(domain=domain, equation=lambda p: p.u)
        return graded(pde, place, 400, shifted(np.random.default_rng(0)))

    notched = (SQUARE - Polygon([(1, 1), (3, 1), (3, 3), (1, 3)], name="notch")).over(t=(5, 6))
    for place in (None, "notch", "boundary"):
        x, y, t, *normals = crowd(notched, place).T
        distance = np.hypot(x - 1, y - 1)
        assert distance.max() < 0.15 and np.median(distance) == pytest.approx(0.02, rel=0.1)
        assert notched.contains(x=x, y=y, t=t).all()
        if place:
            np.testing.assert_allclose(normals[:2], [y > 1, x > 1], atol=1e-12)
    assert crowd(notched, "left") is crowd(notched, "t") is None
    assert crowd(SQUARE - Disc((1, 1), 0.5), None) is None


def test_heat_in_a_disc_over_time():
    def exact(xp, x, y, t):
        return xp.exp(-2 * t) * xp.sin(x) * xp.cos(y)

    def robin(p):
        slope = p.normal_x * p.xp.cos(p.x) * p.xp.cos(p.y) - p.normal_y * p.xp.sin(p.x) * p.xp.sin(
            p.y
        )
        return p.u_normal + p.u - p.xp.exp(-2 * p.t) * slope - exact(p.xp, p.x, p.y, p.t)

    pde = PDE(
        domain=Disc((0, 0), 1).over(t=(0, 0.5)),
        equation=lambda p: p.u_t - p.u_xx - p.u_yy,
        conditions=[Boundary("boundary", robin), Initial(lambda p: exact(p.xp, p.x, p.y, 0.0))],
    )
    model = train(pde, Settings(depth=2, width=10, points=(300, 100, 60), max_iterations=40)).model
    x = np.linspace(-0.8, 0.8, 9)
    np.testing.assert_allclose(model(x=x, y=0.5, t=0.4), exact(np, x, 0.5, 0.4), atol=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Disc((0, 0), 0), "radius=0"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "not simple"),
        (lambda: Polygon([(0, 0), (1, 1), (1, 0)], name=["a"]), "3 sides was given 1"),
        (lambda: Disc((0, 0), 1) - Disc((0, 0), 2), "empty"),
        (lambda: SQUARE.over(t=(0, 1)) | SQUARE, "same axes"),
        (lambda: sites(PLATE, Dirichlet("x")), "part 'x'; use one of"),
        (lambda: sites(PLATE, Dirichlet("hole", side="lower")), "no side"),
        (lambda: sites(PLATE, Initial(0.0)), "over"),
        (lambda: sites(PLATE.over(t=(0, 1)), Periodic("x")), "axis 'x'"),
    ],
)
def test_a_wrong_shape_or_part_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
