"""Three problems beyond the paper: a nonlinear one, an elliptic one and an inverse one."""

import math

import numpy as np
from scipy.special import roots_hermite

from trsqp_pinn._statement.conditions import Dirichlet, Initial, Neumann
from trsqp_pinn._statement.pde import PDE

QUADRATURE_NODES = 100


def burgers(nu: float = 0.05) -> PDE:
    """u_t + u u_x = ν u_xx on [−1, 1], zero at both ends, from u = −sin πx."""
    if not nu >= 0.003:
        raise ValueError(f"nu={nu!r} must be at least 0.003, or the reference is inaccurate")

    def cole_hopf(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A ratio of two heat-kernel integrals, by Gauss-Hermite quadrature."""
        total, mass = 0.0, 0.0
        for node, weight in zip(*roots_hermite(QUADRATURE_NODES), strict=True):
            phase = math.pi * (x - np.sqrt(4 * nu * t) * node)
            density = weight * np.exp(-np.cos(phase) / (2 * math.pi * nu))
            total, mass = total - np.sin(phase) * density, mass + density
        return np.divide(total, mass)

    return PDE(
        domain={"x": (-1.0, 1.0), "t": (0.0, 1.0)},
        equation=lambda p: p.u_t + p.u * p.u_x - nu * p.u_xx,
        conditions=[Dirichlet("x", 0.0), Initial(lambda p: -p.xp.sin(math.pi * p.x))],
        solution=cole_hopf,
    )


def poisson() -> PDE:
    """−Δu = sin πx on the unit square, with u = 0 on three sides and ∂u/∂n = sin 2πx at y = 1."""

    def separated(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        k = math.pi
        source = np.sin(k * x) * (1 - np.cosh(k * (1 - y)) / math.cosh(k)) / k**2
        flux = np.sin(2 * k * x) * np.sinh(2 * k * y) / (2 * k * math.cosh(2 * k))
        return source + flux

    return PDE(
        domain={"x": (0.0, 1.0), "y": (0.0, 1.0)},
        equation=lambda p: p.u_xx + p.u_yy + p.xp.sin(math.pi * p.x),
        conditions=[
            Dirichlet("x", 0.0),
            Dirichlet("y", 0.0, side="lower"),
            Neumann("y", lambda p: p.xp.sin(2 * math.pi * p.x), side="upper"),
        ],
        solution=separated,
    )


def inverse_heat(kappa: float = 0.3) -> PDE:
    """u_t = k u_xx on [0, 1] with k unknown, to be learned from labels that are made with κ."""
    if not kappa > 0:
        raise ValueError(f"kappa={kappa!r} must be positive")
    return PDE(
        domain={"x": (0.0, 1.0), "t": (0.0, 1.0)},
        equation=lambda p: p.u_t - p.k * p.u_xx,
        conditions=[Dirichlet("x", 0.0), Initial(lambda p: p.xp.sin(math.pi * p.x))],
        unknowns={"k": 1.0},
        solution=lambda x, t: np.sin(math.pi * x) * np.exp(-kappa * math.pi**2 * t),
    )
