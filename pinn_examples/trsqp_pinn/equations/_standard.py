"""The problems on which physics-informed networks are commonly compared."""

import functools
import math
from types import ModuleType

import numpy as np

from trsqp_pinn._backend import Array
from trsqp_pinn._statement.conditions import Dirichlet, Initial, Neumann, Periodic
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn._statement.point import Point
from trsqp_pinn._statement.shapes import Disc, Polygon
from trsqp_pinn.equations._examples import burgers
from trsqp_pinn.equations._rational import harmonic
from trsqp_pinn.equations._splitting import allen_cahn_solution

L_SHAPE = np.array([0, 1, 1 + 1j, -1 + 1j, -1 - 1j, -1j])  # anticlockwise, from the inner corner
HOLE = 0.3  # the x of its centre


def burgers_shock(nu: float = 0.01 / math.pi) -> PDE:
    """`burgers` at the viscosity of the literature, at which a thin shock forms."""
    return burgers(nu)


def allen_cahn(epsilon: float = 1e-4) -> PDE:
    """u_t = ε u_xx + 5 (u − u³) on [−1, 1], periodic, from u = x² cos πx."""
    if not epsilon >= 1e-5:
        raise ValueError(
            f"epsilon={epsilon!r} must be at least 1e-5, or the reference is inaccurate"
        )
    return PDE(
        domain={"x": (-1.0, 1.0), "t": (0.0, 1.0)},
        equation=lambda p: p.u_t - epsilon * p.u_xx - 5 * (p.u - p.u**3),
        conditions=[Periodic("x", order=1), Initial(lambda p: p.x**2 * p.xp.cos(math.pi * p.x))],
        solution=allen_cahn_solution(lambda x: x**2 * np.cos(math.pi * x), epsilon, rate=5.0),
    )


def helmholtz(kx: float = 1.0, ky: float = 4.0) -> PDE:
    """Δu + u = f on [−1, 1]², with the source and the sides' values of sin(kx πx) sin(ky πy)."""

    def mode(xp: ModuleType, x: Array, y: Array) -> Array:
        return xp.sin(kx * math.pi * x) * xp.sin(ky * math.pi * y)

    gain = 1 - math.pi**2 * (kx**2 + ky**2)
    return PDE(
        domain={"x": (-1.0, 1.0), "y": (-1.0, 1.0)},
        equation=lambda p: p.u_xx + p.u_yy + p.u - gain * mode(p.xp, p.x, p.y),
        conditions=[Dirichlet(axis, lambda p: mode(p.xp, p.x, p.y)) for axis in "xy"],
        solution=lambda x, y: mode(np, x, y),
    )


def wave(speed: float = 2.0, overtone: float = 4) -> PDE:
    """u_tt = c² u_xx on [0, 1] with fixed ends, from rest at sin πx + ½ sin(overtone πx)."""
    if not float(overtone).is_integer():
        raise ValueError(f"overtone={overtone!r} must be a whole number, for the ends to be fixed")

    def string(xp: ModuleType, x: Array, t: Array) -> Array:
        modes = ((1.0, math.pi), (0.5, overtone * math.pi))
        return sum(height * xp.sin(k * x) * xp.cos(k * speed * t) for height, k in modes)

    return PDE(
        domain={"x": (0.0, 1.0), "t": (0.0, 1.0)},
        equation=lambda p: p.u_tt - speed**2 * p.u_xx,
        conditions=[
            Dirichlet("x", 0.0),
            Initial(lambda p: string(p.xp, p.x, p.t)),
            Initial(0.0, order=1),
        ],
        solution=lambda x, t: string(np, x, t),
    )


def kovasznay(reynolds: float = 40.0) -> PDE:
    """Steady Navier-Stokes flow behind a grid: the velocity (u, v) and the pressure q."""
    if not reynolds > 0:
        raise ValueError(f"reynolds={reynolds!r} must be positive")
    decay = reynolds / 2 - math.hypot(reynolds / 2, 2 * math.pi)

    def flow(xp: ModuleType, x: Array, y: Array) -> tuple[Array, ...]:
        wake, phase = xp.exp(decay * x), 2 * math.pi * y
        u, v = 1 - wake * xp.cos(phase), decay / (2 * math.pi) * wake * xp.sin(phase)
        return u, v, (1 - wake**2) / 2 + 0 * y

    def navier_stokes(p: Point) -> tuple[Array, ...]:
        return (
            p.u * p.u_x + p.v * p.u_y + p.q_x - (p.u_xx + p.u_yy) / reynolds,
            p.u * p.v_x + p.v * p.v_y + p.q_y - (p.v_xx + p.v_yy) / reynolds,
            p.u_x + p.v_y,
        )

    return PDE(
        domain={"x": (-0.5, 1.0), "y": (-0.5, 1.5)},
        fields=("u", "v", "q"),
        equation=navier_stokes,
        conditions=[Dirichlet(axis, lambda p: flow(p.xp, p.x, p.y)) for axis in "xy"],
        solution=lambda x, y: flow(np, x, y),
    )


def poisson_disc() -> PDE:
    """−Δu = 8 sin 2x cos 2y on the unit disc with an off-centre hole.

    The rim has the values, and the hole the flux, of sin 2x cos 2y + log(distance from its centre).
    """

    def potential(xp: ModuleType, x: Array, y: Array) -> Array:
        return xp.sin(2 * x) * xp.cos(2 * y) + xp.log((x - HOLE) ** 2 + y**2) / 2

    def flux(p: Point) -> Array:
        xp, squared = p.xp, (p.x - HOLE) ** 2 + p.y**2
        along_x = 2 * xp.cos(2 * p.x) * xp.cos(2 * p.y) + (p.x - HOLE) / squared
        along_y = -2 * xp.sin(2 * p.x) * xp.sin(2 * p.y) + p.y / squared
        return p.normal_x * along_x + p.normal_y * along_y

    return PDE(
        domain=Disc((0, 0), 1, name="rim") - Disc((HOLE, 0), 0.25, name="hole"),
        equation=lambda p: p.u_xx + p.u_yy + 8 * p.xp.sin(2 * p.x) * p.xp.cos(2 * p.y),
        conditions=[Dirichlet("rim", lambda p: potential(p.xp, p.x, p.y)), Neumann("hole", flux)],
        solution=lambda x, y: potential(np, x, y),
    )


def poisson_l_shape() -> PDE:
    """−Δu = 1 on [−1, 1]² without its lower right quarter, and u = 0 on the boundary.

    The gradient is unbounded at the inner corner.
    """
    correction = functools.cache(lambda: harmonic(L_SHAPE, lambda z: abs(z) ** 2 / 4))
    return PDE(
        domain=Polygon(np.column_stack([L_SHAPE.real, L_SHAPE.imag])),
        equation=lambda p: p.u_xx + p.u_yy + 1,
        conditions=[Dirichlet("boundary", 0.0)],
        solution=lambda x, y: correction()(x + 1j * y) - (x**2 + y**2) / 4,
    )
