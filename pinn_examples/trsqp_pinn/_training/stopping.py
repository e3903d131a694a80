"""When more iterations are not worth their time. Neither rule sees a reference solution."""

from collections.abc import Sequence

INTERVAL = 100  # iterations between two looks at the misfit
LEAST_LOOKS = 10


def misfit_is_level(misfits: Sequence[float], spread: float) -> bool:
    """The misfit reaches the noise long before the KKT test can pass. From there on it falls
    slowly, and what the network learns is the noise. `spread` is the misfit of a constant."""
    return _is_level(misfits, gain=0.03, below=0.3 * spread)


def residual_is_level(residuals: Sequence[float], tolerance: float) -> bool:
    """The residual at fresh points has a floor, which the network's size and round-off set."""
    return _is_level(residuals, gain=0.5, below=1e3 * tolerance)


def _is_level(values: Sequence[float], gain: float, below: float) -> bool:
    """Whether the last third gained too little. Above `below`, that is only a slow start."""
    if len(values) < LEAST_LOOKS or not values[-1] < below:
        return False
    start = 2 * len(values) // 3
    return min(values[start:]) > (1 - gain) * min(values[:start])
