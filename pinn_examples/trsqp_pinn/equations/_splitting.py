"""The reference for u_t = τ u_xx + α u (1 − u) on [0, 2π) × [0, 1], by FFT and Strang splitting."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

Profile: TypeAlias = Callable[[np.ndarray], np.ndarray]

TOLERANCE = 1e-6
RESOLUTIONS = (128, 256, 512, 1024, 2048)  # nodes along each axis
SUBSTEPS = 4
DEGREE = 5


def periodic_solution(
    initial: Profile, alpha: float, tau: float
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """(x, t) -> u. The first call refines until two resolutions agree to the tolerance."""

    @functools.cache
    def converged() -> NdBSpline:
        coarse = None
        for nodes in RESOLUTIONS:
            x = np.linspace(0, 2 * math.pi, nodes + 1)
            t = np.linspace(0, 1, nodes + 1) ** 2  # the start is the fastest part
            with np.errstate(all="ignore"):  # too coarse a grid can blow up
                once, twice = (strang(initial(x[:-1]), t, alpha, tau, k * SUBSTEPS) for k in (1, 2))
                u = (4 * twice - once) / 3  # Richardson's extrapolation, of fourth order
            u = np.concatenate([u, u[:, :1]], axis=1)
            if coarse and np.abs(coarse(_pairs(x, t[:, None])) - u).max() < TOLERANCE:
                return _spline(x, t, u)
            coarse = _spline(x, t, u)
        raise ValueError(
            f"the reference for alpha={alpha}, tau={tau} does not converge to {TOLERANCE}; "
            "raise tau or zeta, or lower alpha"
        )

    return lambda x, t: converged()(_pairs(x, t))


def strang(u: np.ndarray, times: np.ndarray, alpha: float, tau: float, substeps: int) -> np.ndarray:
    """The profiles at the given times. Each half of the splitting is solved exactly."""

    def react(u: np.ndarray, duration: float) -> np.ndarray:
        return u / (u + (1 - u) * math.exp(-alpha * duration))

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
