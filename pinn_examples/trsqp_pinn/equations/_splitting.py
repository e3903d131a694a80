"""References for periodic u_t = τ u_xx + f(u) up to t = 1, by FFT and Strang splitting."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

Profile: TypeAlias = Callable[[np.ndarray], np.ndarray]
Reaction: TypeAlias = Callable[[np.ndarray, float], np.ndarray]  # the exact flow of u_t = f(u)
Solution: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]

TOLERANCE = 1e-6
RESOLUTIONS = (128, 256, 512, 1024, 2048)  # nodes along each axis
SUBSTEPS = 4
DEGREE = 5
KINKED_NODES = (8192, 128)  # along x and t


def periodic_solution(initial: Profile, alpha: float, tau: float) -> Solution:
    """For f = α u (1 − u) on [0, 2π). The first call refines until two resolutions agree."""

    @functools.cache
    def converged() -> NdBSpline:
        coarse = None
        for nodes in RESOLUTIONS:
            x = np.linspace(0, 2 * math.pi, nodes + 1)
            t = np.linspace(0, 1, nodes + 1) ** 2  # the start is the fastest part
            with np.errstate(all="ignore"):  # too coarse a grid can blow up
                u = _extrapolated(initial(x[:-1]), t, logistic(alpha), tau)
            if coarse and np.abs(coarse(_pairs(x, t[:, None])) - u).max() < TOLERANCE:
                return _spline(x, t, u)
            coarse = _spline(x, t, u)
        raise ValueError(
            f"the reference for alpha={alpha}, tau={tau} does not converge to {TOLERANCE}; "
            "raise tau or zeta, or lower alpha"
        )

    return lambda x, t: converged()(_pairs(x, t))


def allen_cahn_solution(initial: Profile, epsilon: float, rate: float) -> Solution:
    """For f = rate (u − u³) on [−1, 1). The start may have a kink where the ends meet, at which no
    resolution converges in the largest error, so one fine grid serves."""

    def react(u: np.ndarray, duration: float) -> np.ndarray:
        return u / np.sqrt(u**2 + (1 - u**2) * math.exp(-2 * rate * duration))

    @functools.cache
    def spline() -> NdBSpline:
        x = np.linspace(-1, 1, KINKED_NODES[0] + 1)
        t = np.linspace(0, 1, KINKED_NODES[1] + 1) ** 2
        return _spline(x, t, _extrapolated(initial(x[:-1]), t, react, epsilon * math.pi**2))

    return lambda x, t: spline()(_pairs(x, t))


def logistic(alpha: float) -> Reaction:
    return lambda u, duration: u / (u + (1 - u) * math.exp(-alpha * duration))


def _extrapolated(start: np.ndarray, times: np.ndarray, react: Reaction, tau: float) -> np.ndarray:
    """Richardson's extrapolation, of fourth order, with the first node repeated at the end."""
    once, twice = (strang(start, times, react, tau, k * SUBSTEPS) for k in (1, 2))
    u = (4 * twice - once) / 3
    return np.concatenate([u, u[:, :1]], axis=1)


def strang(
    u: np.ndarray, times: np.ndarray, react: Reaction, tau: float, substeps: int
) -> np.ndarray:
    """The profiles at the given times, for a period of 2π. Each half is solved exactly."""
    wavenumbers = np.arange(len(u) // 2 + 1)
    profiles = [u]
    for step in np.diff(times) / substeps:
        decay = np.exp(-tau * wavenumbers**2 * step)
        for _ in range(substeps):
            u = react(np.fft.irfft(decay * np.fft.rfft(react(u, step / 2))), step / 2)
        profiles.append(u)
    return np.array(profiles)


def _spline(x: np.ndarray, t: np.ndarray, u: np.ndarray) -> NdBSpline:
    along_t = make_interp_spline(t, u, DEGREE, check_finite=False)
    along_x = make_interp_spline(x, along_t.c.T, DEGREE, check_finite=False)
    return NdBSpline((along_x.t, along_t.t), along_x.c, DEGREE)


def _pairs(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(x, t), axis=-1)
