"""Compiled code is shared by equal programs, and by no others."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, mlir
from numpy.testing import assert_allclose

from adapters.frameworks import counting_compilations, distance
from trsqp_jax import Problem, minimize
from trsqp_jax._programs import fingerprint

SHIFT = 0.0


def solution(fun, *args):
    result = minimize(fun, np.zeros(1), args)
    assert result.success
    return float(result.x[0])


def test_whatever_a_function_reads_is_read_afresh_and_compiles_nothing(monkeypatch):
    class Shared:
        value = 0.0

    @dataclasses.dataclass(slots=True)
    class Slotted:
        value: float

    slotted, given, array, count = Slotted(0.0), Slotted(0.0), np.zeros(1), 0
    matrix = sparse.BCOO.fromdense(jnp.ones((1, 1)))

    def fun(x, given):
        read = SHIFT + Shared.value + slotted.value + given.value + count
        return distance(x - read, array + matrix @ jnp.ones(1))

    doubled, answers = 2 * matrix, [solution(fun, given)]
    with counting_compilations() as events:
        monkeypatch.setitem(globals(), "SHIFT", 1.0)
        answers.append(solution(fun, given))
        for holder in (Shared, slotted, given):
            holder.value = 1.0
            answers.append(solution(fun, given))
        array += 1
        answers.append(solution(fun, given))
        matrix = doubled
        answers.append(solution(fun, given))
        count = 1
        answers.append(solution(lambda x, given: fun(x, given), given))
    assert_allclose(answers, range(1, 9))
    assert len(events) <= 1  # the test's own indexing


def test_a_change_of_the_program_is_noticed():
    def fun(x):
        return distance(x, operation(jnp.arange(3.0)[index] ** power))

    answers = []
    for operation, index, power in [(abs, 2, 1), (abs, 1, 1), (abs, 2, 3), (jnp.negative, 2, 3)]:  # noqa: B007
        answers.append(solution(fun))
    assert_allclose(answers, [2, 1, 8, -8])


INNER = {
    "jit": lambda value: jax.jit(lambda x: x - value),
    "jit in jit": lambda value: jax.jit(lambda x: jax.jit(lambda x: x - value)(x)),
    "checkpoint": lambda value: jax.checkpoint(lambda x: x - value),
    "scan": lambda value: jax.jit(lambda x: jax.lax.fori_loop(0, 1, lambda _, x: x - value, x)),
    "cond": lambda value: lambda x: jax.lax.cond(x[0] < 99, jax.jit(lambda x: x - value), abs, x),
}


@pytest.mark.parametrize("inner", INNER)
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_inner_programs_that_differ_only_in_their_arrays(inner, array):
    shifts = [INNER[inner](array([value])) for value in (1.0, 5.0)]
    assert_allclose([solution(lambda x, f=f: distance(f(x), 0)) for f in shifts], [1, 5])


def test_a_setting_that_is_not_recognised_is_compiled_anew():
    class Shift:
        """Hashed by its identity, which says nothing of its value."""

    shift, primitive = Shift(), Primitive("shifted")
    primitive.def_abstract_eval(lambda x, shift: x)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x, shift: x - shift.value, False))
    ad.defjvp(primitive, lambda dx, x, shift: dx)
    values = []
    for shift.value in (1.0, 5.0):
        problem = Problem(lambda x: primitive.bind(x, shift=shift).sum(), np.zeros(1))
        values.append(problem.objective(np.zeros(1)))
    assert values == [-1, -5]


def test_a_program_with_a_field_that_is_not_known_equals_no_other():
    class Future(ClosedJaxpr):
        __slots__ = ("_more",)

    closed = jax.make_jaxpr(jnp.sin)(1.0)
    assert fingerprint(closed) == fingerprint(ClosedJaxpr(closed.jaxpr, closed.consts))
    future = Future(closed.jaxpr, closed.consts)
    assert fingerprint(future) != fingerprint(future)


def test_common_operations_are_all_recognised():
    def fun(x):
        matrix = jnp.eye(3) + jnp.outer(x, x)
        parts = [
            jnp.linalg.solve(matrix, x),
            jnp.linalg.eigh(matrix)[0],
            jnp.sort(x).at[jnp.array([0, 2])].add(1.0),
            jnp.convolve(x, x),
            jnp.fft.fft(x).real,
            jax.nn.softmax(jax.nn.relu(x)),
            jax.random.normal(jax.random.key(0), (3,)) * jnp.cumsum(x),
            jax.lax.scan(lambda total, a: (total + a, total), 0.0, x)[1],
            jax.checkpoint(jnp.sin, policy=jax.checkpoint_policies.dots_saveable)(x),
        ]
        return jnp.concatenate(parts).sum()

    x = np.arange(3.0)
    Problem(fun, x).objective(x)
    with counting_compilations() as events:
        Problem(fun, x).objective(x)
    assert not events


def test_a_closed_over_integer_that_becomes_a_tracer():
    target = 1

    def fun(x):
        return distance(x, target)

    def solve(value):
        nonlocal target
        target = value
        return minimize(fun, np.zeros(1), lockstep=False).x

    assert_allclose([solve(1), jax.jit(solve)(2), solve(3)], [[1], [2], [3]])


def test_a_problem_keeps_the_values_with_which_it_was_stated():
    target = np.ones(1)
    problem = Problem(lambda x: distance(x, target), np.zeros(1))
    target += 1
    assert problem.objective(np.zeros(1)) == 1


def with_jvp(value, slope):
    function = jax.custom_jvp(value)
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def with_vjp(value, slope):
    function = jax.custom_vjp(value)
    function.defvjp(lambda x: (function(x), x), lambda x, w: (slope(x) * w,))
    return function


rules = pytest.mark.parametrize("ruled", [with_jvp, with_vjp])


@rules
def test_what_only_a_derivative_rule_reads_is_read_afresh(ruled):
    function = ruled(lambda x: x, lambda x: gain * x)
    slopes = []
    for gain in (1.0, 2.0, np.full(1, 3.0), np.full(1, 4.0)):  # noqa: B007
        slopes.append(Problem(lambda x: function(x).sum(), np.ones(1)).gradient(np.ones(1)))
    assert_allclose(slopes, [[1], [2], [3], [4]])


def reading_args(ruled):
    def fun(x, gain, target):
        twice = 2 * gain
        return (ruled(lambda x: gain * x * x, lambda x: twice * x)(x) - target * x).sum()

    return fun


@rules
def test_a_derivative_rule_may_read_args(ruled):
    def solve(gain, target):
        lockstep = None if ruled is with_vjp else False  # each way once
        return minimize(reading_args(ruled), np.zeros(1), (gain, target), lockstep=lockstep).x[0]

    assert_allclose(solve(1.0, 4.0), 2)
    with counting_compilations() as events:
        assert_allclose(solve(2.0, 4.0), 1)
    assert not events
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(solve, 1), (0, None)))(np.array([1.0, 4.0]), 4.0)
    assert_allclose([x, slope], [[2, 0.5], [0.5, 0.125]])


def test_rules_that_cannot_be_followed_name_the_cure():
    fun, target = reading_args(with_jvp), 1.0
    with pytest.raises(TypeError, match="pass that value in args"):
        jax.jit(lambda gain: minimize(lambda x: fun(x, gain, 1.0), np.zeros(1)).x)(1.0)
    problem = Problem(lambda x, gain: fun(x, gain, target) + x[0], np.zeros(1), 1.0)
    target = 2.0
    with pytest.raises(RuntimeError, match="has changed"):
        problem.gradient(np.zeros(1))
