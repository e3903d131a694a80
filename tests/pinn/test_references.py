"""Each reference solution against a method that shares nothing with it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

from trsqp_pinn import equations
from trsqp_pinn._network.errors import errors, grid, on_grid
from trsqp_pinn.equations._splitting import strang

TIMES = np.array([0.0, 1e-3, 0.0137, 0.1, 0.333, 0.71, 1.0])
FIRST = np.array([1 / 280, -4 / 105, 1 / 5, -4 / 5, 0, 4 / 5, -1 / 5, 4 / 105, -1 / 280])
SECOND = np.array([-1 / 560, 8 / 315, -1 / 5, 8 / 5, -205 / 72, 8 / 5, -1 / 5, 8 / 315, -1 / 560])


def periodic(stencil, nodes):
    eye = np.eye(nodes)
    return sparse.csr_array(sum(w * np.roll(eye, k - 4, axis=1) for k, w in enumerate(stencil)))


def integrated(rate, start, atol=1e-12, **options):
    return solve_ivp(rate, (0, 1), start, t_eval=TIMES, rtol=1e-9, atol=atol, **options).y.T


def bump(x):
    return np.exp(-2 * (x - np.pi) ** 2)


@pytest.mark.parametrize(("alpha", "tau"), [(20, 2), (50, 2), (-50, 2), (20, 10), (30, 0.1)])
def test_reaction_diffusion_is_good_to_1e_6(alpha, tau):
    x, h = np.linspace(0, 2 * np.pi, 300, endpoint=False, retstep=True)
    diffusion = tau * periodic(SECOND, len(x)) / h**2
    expected = integrated(
        lambda t, u: diffusion @ u + alpha * u * (1 - u),
        bump(x),
        method="Radau",
        jac=lambda t, u: diffusion + sparse.diags_array(alpha * (1 - 2 * u)),
    )
    found = equations.reaction_diffusion(alpha, tau).solution(x=x, t=TIMES[:, None])
    assert np.abs(found - expected).max() < 1e-6


def test_splitting_is_of_second_order():
    start, times = bump(np.linspace(0, 2 * np.pi, 64, endpoint=False)), np.array([0, 0.2])
    coarse, medium, fine = (strang(start, times, 20, 2, steps)[-1] for steps in (40, 80, 160))
    assert np.abs(coarse - medium).max() / np.abs(medium - fine).max() == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("alpha", [30, -10])
def test_reaction(alpha):
    x = np.linspace(0, 2 * np.pi, 21)
    expected = integrated(lambda t, u: alpha * u * (1 - u), bump(x), atol=1e-22)
    found = equations.reaction(alpha).solution(x=x, t=TIMES[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_reaction_does_not_overflow():
    x = np.array([0, np.pi])
    assert equations.reaction(2000).solution(x=x, t=1.0).tolist() == [1, 1]
    assert equations.reaction(-2000).solution(x=x, t=1.0).tolist() == [0, 1]


def test_burgers():
    # The solution is odd, so the periodic problem has the same one.
    x, h = np.linspace(-1, 1, 200, endpoint=False, retstep=True)
    first, second = periodic(FIRST, len(x)) / h, periodic(SECOND, len(x)) / h**2
    expected = integrated(lambda t, u: 0.05 * (second @ u) - u * (first @ u), -np.sin(np.pi * x))
    found = equations.burgers(0.05).solution(x=x, t=TIMES[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_poisson():
    n = 100
    x, y = np.arange(1, n) / n, np.arange(1, n + 1) / n
    along_x, along_y = (
        sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(k, k)).tolil()
        for k in (n - 1, n)
    )
    along_y[-1, -2] = -2  # the ghost node beyond the Neumann side
    source = np.tile(np.sin(np.pi * x), (n, 1))
    source[-1] += 2 * n * np.sin(2 * np.pi * x)
    expected = spsolve(n**2 * sparse.kronsum(along_x, along_y, "csc"), source.ravel())
    found = equations.poisson().solution(x=x, y=y[:, None])
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)


def test_the_papers_grid():
    pde = equations.transport(3)
    axes = grid(pde)
    np.testing.assert_allclose(axes["x"], np.arange(2560) * 2 * np.pi / 2560)
    np.testing.assert_allclose(axes["t"], np.arange(1000) / 999)
    values = on_grid(pde.solution, axes)
    assert values.shape == (1, 1000, 2560)
    assert values[0, -1, 640] == pytest.approx(np.sin(np.pi / 2 - 3))


def test_the_relative_error_is_a_ratio_of_norms():
    assert errors(np.array([3.0, 4.0, 1.0]), np.array([3.0, 4.0, 0.0])) == pytest.approx(
        (1 / 3, 0.2)
    )
