"""Each reference solution against a method that shares nothing with it."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.ndimage import convolve1d
from scipy.sparse.linalg import spsolve

from trsqp_pinn import equations
from trsqp_pinn._backend import use_backend
from trsqp_pinn._network.errors import errors, grid, on_grid
from trsqp_pinn._network.expression import equations as equations_of
from trsqp_pinn._network.expression import evaluate
from trsqp_pinn._statement.pde import stacked
from trsqp_pinn._statement.sampling import collocation, scrambled
from trsqp_pinn.equations._splitting import logistic, strang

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
    coarse, medium, fine = (
        strang(start, times, logistic(20), 2, steps)[-1] for steps in (40, 80, 160)
    )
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


def test_burgers_with_its_shock():
    x, nu = np.linspace(-1, 1, 2048, endpoint=False), 0.01 / np.pi
    k = np.pi * np.arange(1025)

    def rate(t, u):
        return np.fft.irfft(-nu * k**2 * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    times = [0.1, 0.35, 0.55]  # by the last, the shock is at its steepest
    expected = solve_ivp(rate, (0, 0.55), -np.sin(np.pi * x), "RK23", times, rtol=1e-7, atol=1e-9).y
    found = equations.burgers_shock().solution(x=x[:, None], t=np.array(times))
    np.testing.assert_allclose(found, expected, atol=2e-6)


def test_allen_cahn():
    x, h = np.linspace(-1, 1, 6000, endpoint=False, retstep=True)

    def rate(t, u):
        return 1e-4 * convolve1d(u, SECOND, mode="wrap") / h**2 + 5 * (u - u**3)

    expected = integrated(rate, x**2 * np.cos(np.pi * x))
    found = equations.allen_cahn().solution(x=x, t=TIMES[:, None])
    assert errors(found, expected).relative < 2e-6


@pytest.mark.parametrize(
    "pde",
    [
        equations.helmholtz(1.5, 2),
        equations.wave(1.5, 3),
        equations.kovasznay(25),
        equations.poisson_disc(),
    ],
    ids=["helmholtz", "wave", "kovasznay", "disc"],
)
def test_a_closed_form_satisfies_its_own_statement(pde):
    def derivative(site, wanted):
        def along(z, axes):
            if not axes:
                return stacked(pde.solution(*z), ())[wanted.field]
            shifts = 0.01 * np.outer(np.arange(-4, 5), np.eye(2)[axes[0]])
            return FIRST @ [along(z + shift, axes[1:]) for shift in shifts] / 0.01

        return backend.array(along(site[:2], [*np.repeat([0, 1], wanted.orders)]))

    with use_backend("jax") as backend:
        for equation, sites in zip(
            equations_of(pde), collocation(pde, (4, 4, 4), scrambled(0)), strict=True
        ):
            for site in sites:
                found = evaluate(equation, pde, backend, partial(derivative, site), [], site)
                assert np.abs(found).max() < 1e-6


def test_poisson_on_the_l_shape():
    def differences(n):
        """On the nodes of a grid of spacing 1/4."""
        line = np.arange(1 - n, n) / n
        inside = ((line < 0) | (line[:, None] > 0)).ravel()
        second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(line.size,) * 2)
        matrix, u = n**2 * sparse.kronsum(second, second, "csc"), np.zeros(inside.size)
        u[inside] = spsolve(matrix[inside][:, inside], np.ones(inside.sum()))
        return u.reshape(line.size, -1)[n // 4 - 1 :: n // 4, n // 4 - 1 :: n // 4]

    levels = np.array([differences(n) for n in (16, 32, 64, 128)])
    for order in (4 / 3, 2, 8 / 3):  # the corner sets the first and the third
        levels = (2**order * levels[1:] - levels[:-1]) / (2**order - 1)
    pde, line = equations.poisson_l_shape(), np.arange(-3, 4) / 4
    y, x = (a[levels[0] > 0] for a in np.meshgrid(line, line, indexing="ij"))
    np.testing.assert_allclose(pde.solution(x=x, y=y), levels[0][levels[0] > 0], atol=1e-6)
    edge = collocation(pde, (0, 2000, 0), scrambled(0))[1]
    assert np.abs(pde.solution(*edge.T[:2])).max() < 1e-6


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
    values = on_grid(pde.solution, pde)
    assert values.shape == (1, 1000, 2560)
    assert values[0, -1, 640] == pytest.approx(np.sin(np.pi / 2 - 3))


def test_the_relative_error_is_a_ratio_of_norms():
    assert errors(np.array([3.0, 4.0, 1.0]), np.array([3.0, 4.0, 0.0])) == pytest.approx(
        (1 / 3, 0.2)
    )
