"""The three problems of Cheng and Na (2024), section 4."""

import math
from types import ModuleType

import numpy as np
from scipy.special import expit

from trsqp_pinn._backend import Array
from trsqp_pinn._statement.conditions import Initial, Periodic
from trsqp_pinn._statement.pde import PDE
from trsqp_pinn.equations._splitting import periodic_solution

DOMAIN = {"x": (0.0, 2 * math.pi), "t": (0.0, 1.0)}


def transport(beta: float = 30.0) -> PDE:
    """u_t + β u_x = 0, periodic in x, from u = sin x."""
    return PDE(
        domain=DOMAIN,
        equation=lambda p: p.u_t + beta * p.u_x,
        conditions=[Periodic("x"), Initial(lambda p: p.xp.sin(p.x))],
        solution=lambda x, t: np.sin(x - beta * t),
    )


def reaction(alpha: float = 30.0, zeta: float = 2.0) -> PDE:
    """u_t = α u (1 − u), periodic in x, from u = exp(−ζ (x − π)²)."""
    _require_positive(zeta=zeta)

    def solution(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        # The logit of u grows at the rate α. This form neither overflows nor divides 0 by 0.
        exponent = -zeta * (x - math.pi) ** 2
        with np.errstate(divide="ignore"):
            return expit(exponent - np.log(-np.expm1(exponent)) + alpha * t)

    return PDE(
        domain=DOMAIN,
        equation=lambda p: p.u_t - alpha * p.u * (1 - p.u),
        conditions=[Periodic("x"), Initial(lambda p: _bump(p.xp, p.x, zeta))],
        solution=solution,
    )


def reaction_diffusion(
    alpha: float = 20.0, tau: float = 2.0, zeta: float = 2.0, *, periodic_slope: bool = False
) -> PDE:
    """u_t = τ u_xx + α u (1 − u), periodic in x, from u = exp(−ζ (x − π)²).

    The paper matches only the values at the two ends. Without labels that leaves the solution
    undetermined, and `periodic_slope` must match u_x as well.
    """
    _require_positive(tau=tau, zeta=zeta)
    return PDE(
        domain=DOMAIN,
        equation=lambda p: p.u_t - tau * p.u_xx - alpha * p.u * (1 - p.u),
        conditions=[
            Periodic("x", order=int(periodic_slope)),
            Initial(lambda p: _bump(p.xp, p.x, zeta)),
        ],
        solution=periodic_solution(lambda x: _bump(np, x, zeta), alpha, tau),
    )


def _bump(xp: ModuleType, x: Array, zeta: float) -> Array:
    return xp.exp(-zeta * (x - math.pi) ** 2)


def _require_positive(**coefficients: float) -> None:
    for name, value in coefficients.items():
        if not value > 0:
            raise ValueError(f"{name}={value!r} must be positive")
