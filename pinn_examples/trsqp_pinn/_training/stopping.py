"""When more iterations are not worth their time. No rule sees a reference solution."""

from collections.abc import Sequence
from statistics import median

INTERVAL = 100  # iterations between two looks at the misfit
LEAST_LOOKS = 10

# With relaxed constraints, a look is the median over a few steps.
STEPS_PER_LOOK = 10
LEAST_STEPS = 600
EXPLAINED = 0.5  # of the misfit of a constant
MEAN_TO_LARGEST = 0.01  # about the ratio of the weighted residuals' mean to the largest raw one
UNDER_WAY = 0.2  # typical relative residual, above which slow progress is only a slow start
WINDOW = 3  # looks


def misfit_is_level(misfits: Sequence[float], spread: float) -> bool:
    """The misfit reaches the noise long before the KKT test can pass. From there on it falls
    slowly, and what the network learns is the noise. `spread` is the misfit of a constant."""
    return _is_level(misfits, gain=0.03, below=0.3 * spread)


def residual_is_level(residuals: Sequence[float], tolerance: float) -> bool:
    """The residual at fresh points has a floor, which the network's size and round-off set."""
    return _is_level(residuals, gain=0.5, below=1e3 * tolerance)


def is_slow(violations: Sequence[float]) -> bool:
    if len(violations) < 2 * WINDOW:
        return False
    return min(violations[-WINDOW:]) > 0.6 * min(violations[-2 * WINDOW : -WINDOW])


def violation_is_level(violations: Sequence[float]) -> bool:
    """The last third gained little over the third before it. Single looks are too noisy to say."""
    if len(violations) < LEAST_STEPS / STEPS_PER_LOOK:
        return False
    third = len(violations) // 3
    return median(violations[-third:]) > 0.8 * median(violations[-2 * third : -third])


def is_steady(misfits: Sequence[float]) -> bool:
    return len(misfits) >= 2 and abs(misfits[-1] - misfits[-2]) <= 0.01 * misfits[-1]


def _is_level(values: Sequence[float], gain: float, below: float) -> bool:
    """Whether the last third gained too little. Above `below`, that is only a slow start."""
    if len(values) < LEAST_LOOKS or not values[-1] < below:
        return False
    start = 2 * len(values) // 3
    return min(values[start:]) > (1 - gain) * min(values[:start])
