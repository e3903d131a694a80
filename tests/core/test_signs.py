"""The signs of trouble, as the predicates over scalars that they are."""

from hypothesis import given
from hypothesis import strategies as st

from trsqp._driver import signs
from trsqp._driver.phases import Progress

EPS = 2.0**-52
sizes = st.floats(1e-12, 1e12)
units = st.integers(-60, 60).map(lambda k: 2.0**k)
counts = st.integers(0, 20)
progresses = st.builds(Progress, sizes, counts, counts, counts, counts, counts)


@given(progresses, st.booleans(), st.booleans())
def test_a_much_lower_error_is_never_idle(progress, is_slight, accepted):
    assert signs.idle_after(progress, is_slight, accepted, progress.best_error / 2, False) == 0


@given(progresses, st.lists(st.booleans(), min_size=signs.IDLE_LIMIT))
def test_slight_steps_that_lower_no_error_end_in_a_stall(progress, acceptances):
    for accepted in acceptances:
        idle = signs.idle_after(progress, True, accepted, progress.best_error, False)
        progress = progress._replace(idle=idle)
    assert signs.is_stalled(progress)


@given(progresses)
def test_the_milder_signs_come_first(progress):
    assert signs.is_stalled(progress) <= signs.is_exhausted(progress) <= signs.is_slowing(progress)
    assert signs.is_blocked(progress) <= signs.is_slowing(progress)


@given(progresses, sizes, sizes)
def test_nothing_blocks_a_feasible_point_or_a_full_step(progress, promised, violation):
    assert signs.blocked_after(progress, promised, violation, is_feasible=True) == 0
    assert signs.blocked_after(progress, violation, violation, is_feasible=False) == 0


@given(progresses, sizes, sizes, sizes, sizes, units)
def test_no_sign_depends_on_units(progress, a, b, c, d, unit):
    for sign, figures in [
        (lambda *v: signs.blocked_after(progress, *v, False), (a, b)),
        (lambda *v: signs.is_negligible(*v, EPS), (a, b)),
        (lambda *v: signs.has_gained(*v, EPS), (a, b, c, d)),
        (signs.is_stale, (a, b)),
    ]:
        assert sign(*figures) == sign(*(unit * figure for figure in figures))


@given(sizes, sizes, sizes)
def test_a_fall_within_the_noise_is_no_gain(fun, worth, noise):
    assert not signs.has_gained(fun + noise, fun, worth, noise, EPS)


@given(sizes, sizes, st.booleans())
def test_being_stuck_or_further_off_never_clears_a_sign(distance, unbalanced, is_stuck):
    has_run_off = signs.has_run_off(distance, unbalanced, is_stuck)
    assert has_run_off <= signs.has_run_off(2 * distance, unbalanced, True)
    assert signs.is_degenerate(distance, is_stuck) <= signs.is_degenerate(2 * distance, True)
