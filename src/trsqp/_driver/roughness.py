"""Measure how a function departs from smoothness: by noise, or by a kink."""

import numpy as np

from trsqp._arrays import Array, convert, dot, epsilon, namespace, noise, to_host
from trsqp._problem.evaluator import Evaluator
from trsqp._problem.point import Noise, Point

SPACING = 0.4  # as a power of the machine's precision: third differences then hold only noise
FEWEST = 4  # samples that give a third difference
WIDER = 30.0
WIDEST = 0.1  # in magnitudes
SAFETY = 2.0  # a handful of samples tells the noise only to about this factor
KINK_DISTANCES = (1e-3, 1e-4, 1e-5)


def measure_noise(evaluator: Evaluator, point: Point, samples: int, widenings: int = 0) -> Noise:
    """From a table of differences along a line (Moré and Wild 2011).

    The noise is far above the last place where large terms cancel or an inner solve is inexact.
    An adaptive inner solver is smooth between its jumps, which only `widenings` reach. The line
    begins one step away, so that a kink at the point itself is not taken for noise.
    """
    first = spacing = epsilon(point.x) ** SPACING
    found, widest = np.zeros(point.c.shape[0] + 1), WIDEST
    # On an even grid the differences of rounded values are often exactly zero.
    places = np.arange(1, samples + 1) - 0.5 * (np.sqrt(np.arange(samples) + 0.3) % 1)
    while spacing * samples <= widest:
        direction = _direction(evaluator, point, spacing * samples, both_ways=False) / samples
        table = _table(evaluator, [point.x + t * direction for t in places.tolist()])
        if table is None:
            break
        steps, level = np.diff(table, axis=0), _level(places, table, is_wide=spacing > 1e-4)
        # Values that are rounded stand still, and then jump.
        if (steps[:, 0] == 0).mean() > 0.5 and (samples > FEWEST or not point.gradient_size):
            widest = WIDER * WIDEST if point.f and samples > FEWEST else WIDEST
            found[1:] = found[1:] if spacing > first else level[1:]
            spacing *= WIDER
            continue
        level[1:] *= spacing * samples <= WIDEST
        found, widest = np.maximum(found, level), WIDEST
        if (widenings := widenings - 1) < 0:
            break
        spacing *= WIDER
    return Noise(SAFETY * float(found[0]), convert(SAFETY * found[1:], point.x), point.f)


def _level(places: np.ndarray, table: np.ndarray, is_wide: bool) -> np.ndarray:
    """Differences of a smooth function fall with their order, and those of noise level off."""
    weights, levels = np.eye(places.size), []
    for k in range(1, max(4, len(table) - 2)):
        weights = np.diff(weights, axis=0) / (places[k:] - places[:-k])[:, None]
        if k >= 3:
            differences = weights @ (table - table[0]) / np.linalg.norm(weights, axis=1)[:, None]
            levels.append(np.sqrt((differences**2).mean(axis=0)))
    if not is_wide or len(levels) < 2:
        return np.min(levels, axis=0) if is_wide else np.max(levels, axis=0)
    return np.where(levels[-1] > 0.3 * levels[0], levels[-1], 0.0)


def has_kink(evaluator: Evaluator, point: Point) -> bool:
    """Second differences fall with the square of the distance if a function is smooth, in
    proportion to it at a kink, and not at all if they are noise."""
    bends = []
    centre = np.append(point.f, to_host(point.c))
    for distance in KINK_DISTANCES:
        direction = _direction(evaluator, point, KINK_DISTANCES[0], both_ways=True)
        offset = direction * (distance / KINK_DISTANCES[0])
        if (table := _table(evaluator, [point.x - offset, point.x + offset])) is None:
            return False
        bends.append(abs(table.sum(axis=0) - 2 * centre))
    ratios = np.array(bends[:-1]) / bends[1:]
    # Among thousands of rows whose terms cancel, the round-off of some has a kink's ratios.
    objective_terms = dot(abs(point.gradient), abs(point.x))
    terms = abs(centre) + np.append(objective_terms, to_host(point.row_terms))
    is_visible = bends[-1] > 100 * epsilon(point.x) * (terms + bends[0])
    return bool((((ratios > 8) & (ratios < 30)).all(axis=0) & is_visible).any())


def _direction(evaluator: Evaluator, point: Point, length: float, both_ways: bool) -> Array:
    """A random one, of this length in each magnitude, that stays within the bounds."""
    x, bounds, xp = point.x, evaluator.bounds, namespace(point.x)
    draw = noise(x.shape[0], 2, x)
    direction = length * point.magnitudes * xp.sign(draw) * (1 - 0.5 / (1 + abs(draw)))
    if bounds.is_free:
        return direction
    ahead, behind = (bounds.room(x, way) > 2 * abs(way) for way in (direction, -direction))
    if both_ways:
        return xp.where(ahead & behind, direction, 0.0)
    return xp.where(ahead, direction, xp.where(behind, -direction, 0.0))


def probe_point(evaluator: Evaluator, point: Point, length: float) -> Array:
    return point.x + _direction(evaluator, point, length, both_ways=False)


def _table(evaluator: Evaluator, points: list[Array]) -> np.ndarray | None:
    """(f, c) at each point, in rows."""
    rows = []
    for x in points:
        if (values := evaluator.explore(x)) is None:
            return None
        rows.append([values.f, *to_host(values.c).tolist()])
    return np.array(rows)
