"""Measure how a function departs from smoothness, by noise or by a kink, and difference to suit."""

from dataclasses import replace

import numpy as np

from trsqp._arrays import Array, convert, dot, epsilon, max_norm, namespace, noise, to_host
from trsqp._problem.evaluator import Evaluator, tolerantly
from trsqp._problem.point import Accuracy, Noise, Point, Values

SPACING = 0.4  # as a power of the machine's precision: third differences then hold only noise
BESIDE = 1e-3  # in magnitudes: this near, the noise is the same
FEWEST_SAMPLES, MOST_SAMPLES = 4, 8  # four give one third difference
WIDER = 30.0
WIDEST = 0.1  # in magnitudes
SAFETY = 2.0  # a handful of samples tells the noise only to about this factor
NOISY = 1e3  # units in the last place
KINK_DISTANCES = (1e-3, 1e-4, 1e-5)


def following(evaluator: Evaluator, values: Values, earlier: Point) -> Point:
    """The derivatives at a point near an `earlier` one, by differences of the same order."""
    if earlier.errors is None or not earlier.accuracy.is_central:
        return evaluator.linearise(values, _accuracy(earlier))
    return centrally(evaluator, values, earlier)


def centrally(evaluator: Evaluator, values: Values, near: Point, is_stalled: bool = False) -> Point:
    """The derivatives by central differences, whose error bounds rest on the noise right here.

    After a stall the noise is measured for exact derivatives too: it may be what rejects the steps.
    """
    if near.errors is None and not is_stalled:
        return evaluator.linearise(values, near.accuracy)
    here = replace(near, x=values.x, f=values.f, c=values.c)
    accuracy = _accuracy(near)._replace(is_central=True)
    if not (is_stalled or is_noisy(near)):
        point = tolerantly(evaluator.linearise, values, accuracy._replace(noise=Noise()))
        if point and _is_clean(point):
            return point
    samples = (MOST_SAMPLES, 2) if is_stalled or is_noisy(near) else (FEWEST_SAMPLES, 0)
    is_known = (
        near.accuracy.is_central
        and not is_stalled
        and abs(near.f) <= 2 * abs(values.f) + 1e2 * accuracy.noise.f
    )
    measured = accuracy
    if not (is_known and max_norm((values.x - near.x) / near.magnitudes) <= BESIDE):
        measured = accuracy._replace(noise=_measured(evaluator, here, *samples))
    # A kink on the way looks like noise, and would excuse steps uphill.
    is_new = is_noisy(replace(here, accuracy=measured)) and not is_noisy(near)
    if not (is_new and has_kink(evaluator, here)):
        accuracy = measured
    if near.errors is None:
        return replace(here, accuracy=accuracy)
    point = tolerantly(evaluator.linearise, values, accuracy)
    return point if point and point.has_finite_derivatives else replace(here, accuracy=accuracy)


def with_first_noise(evaluator: Evaluator, point: Point) -> Point:
    """The first differences took the functions for clean. If they are not, take them again."""
    accuracy = _accuracy(point)
    if not _is_clean(point):
        accuracy = accuracy._replace(noise=_measured(evaluator, point, FEWEST_SAMPLES, 0))
    if is_noisy(replace(point, accuracy=accuracy)):
        for _ in range(2):  # derivatives that the noise faked say nothing of the functions' changes
            point = evaluator.linearise(point, accuracy._replace(is_central=True))
            accuracy = _accuracy(point)
    return replace(point, accuracy=accuracy._replace(is_central=False))


def _is_clean(point: Point) -> bool:
    """Whether central differences agree so well at their two lengths that there is no noise."""
    if (errors := point.errors) is None or not point.has_finite_derivatives:
        return False
    found, changes = np.append(errors.gradient, to_host(errors.rows)), _changes(point)
    return bool((found <= epsilon(point.x) ** 0.55 * changes).all() and changes[0] > 0)


def is_noisy(point: Point) -> bool:
    """Whether the measured noise is well above round-off."""
    measured = point.accuracy.noise
    if measured.c is None:
        return False
    terms = abs(np.append(point.f, to_host(point.c))) + _changes(point)
    return bool(
        (np.append(measured.f, to_host(measured.c)) > NOISY * epsilon(point.x) * terms).any()
    )


def _accuracy(point: Point) -> Accuracy:
    if point.errors is None:
        return point.accuracy
    return point.accuracy._replace(change=_changes(point))


def _changes(point: Point) -> np.ndarray:
    """The changes in (f, c) over one magnitude. Near a minimum they are all curvature."""
    lengths = point.magnitudes
    changes = np.append(max_norm(point.gradient * lengths), to_host(point.row_norms))
    if point.errors is not None and (curvatures := point.errors.curvatures) is not None:
        changes[0] = max(changes[0], max_norm(curvatures.gradient * lengths * lengths))
    elif (earlier := point.accuracy.change) is not None:
        changes[0] = max(changes[0], earlier[0])
    return changes


def _measured(evaluator: Evaluator, point: Point, samples: int, widenings: int) -> Noise:
    """The noise, from a table of differences along a line (Moré and Wild 2011).

    It is far above the last place where large terms cancel or an inner solve is inexact. An
    adaptive inner solver is smooth between its jumps, which only `widenings` reach. The line begins
    one step away, so that a kink at the point itself is not taken for noise.
    """
    first = spacing = epsilon(point.x) ** SPACING
    found, widest = np.zeros(point.c.shape[0] + 1), WIDEST
    # On an even grid the differences of rounded values are often exactly zero.
    places = np.arange(1, samples + 1) - 0.5 * (np.sqrt(np.arange(samples) + 0.3) % 1)
    while spacing * samples <= widest:
        direction = random_direction(evaluator, point, spacing * samples * point.magnitudes)
        table = _table(evaluator, [point.x + t / samples * direction for t in places.tolist()])
        if table is None:
            break
        steps, level = np.diff(table, axis=0), _level(places, table, is_wide=spacing > 1e-4)
        # Values that are rounded stand still, and then jump.
        if (steps[:, 0] == 0).mean() > 0.5 and _changes(point)[0]:
            widest = WIDER * WIDEST if point.f else WIDEST
            found[1:] = found[1:] if spacing > first else level[1:]
            spacing *= WIDER
            continue
        level[1:] *= spacing * samples <= WIDEST
        found, widest = np.maximum(found, level), WIDEST
        if (widenings := widenings - 1) < 0:
            break
        spacing *= WIDER
    return Noise(SAFETY * float(found[0]), convert(SAFETY * found[1:], point.x))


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
    bends, centre = [], np.append(point.f, to_host(point.c))
    direction = random_direction(evaluator, point, KINK_DISTANCES[0] * point.magnitudes, True)
    for distance in KINK_DISTANCES:
        offset = direction * (distance / KINK_DISTANCES[0])
        if (table := _table(evaluator, [point.x - offset, point.x + offset])) is None:
            return False
        bends.append(abs(table.sum(axis=0) - 2 * centre))
    ratios = np.array(bends[:-1]) / bends[1:]
    # Among thousands of rows whose terms cancel, the round-off of some has a kink's ratios.
    objective_terms = abs(point.f) + dot(abs(point.gradient), abs(point.x))
    terms = np.append(objective_terms, to_host(point.row_terms))
    is_visible = bends[-1] > 100 * epsilon(point.x) * (terms + bends[0])
    return bool((((ratios > 8) & (ratios < 30)).all(axis=0) & is_visible).any())


def random_direction(
    evaluator: Evaluator, point: Point, lengths: Array, both_ways: bool = False
) -> Array:
    """A direction that is the same in every run, at most `lengths` long, and within the bounds."""
    x, bounds, xp = point.x, evaluator.bounds, namespace(point.x)
    draw = noise(x.shape[0], 2, x)
    direction = lengths * xp.sign(draw) * (1 - 0.5 / (1 + abs(draw)))
    if bounds.is_free:
        return direction
    ahead, behind = (bounds.distance(x, way) > 2 * abs(way) for way in (direction, -direction))
    if both_ways:
        return xp.where(ahead & behind, direction, 0.0)
    return xp.where(ahead, direction, xp.where(behind, -direction, 0.0))


def _table(evaluator: Evaluator, points: list[Array]) -> np.ndarray | None:
    """(f, c) at each point, in rows."""
    rows = []
    for x in points:
        if (values := evaluator.finite_values(x)) is None:
            return None
        rows.append([values.f, *to_host(values.c).tolist()])
    return np.array(rows)
