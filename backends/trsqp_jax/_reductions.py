"""Short reductions in the form that XLA compiles fastest for a CPU.

It splits a reduction over more than 32 entries into three kernels, each of which takes some 20 ms
to compile, and lockstep has a hundred. A reduction with two operands stays one kernel.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from trsqp.adapter import Nest

SHORT = range(33, 1025)  # entries; a longer sum needs the accuracy of the split
OPERATIONS = {
    "reduce_sum": (jax.lax.add, 0),
    "reduce_max": (jax.lax.max, -math.inf),
    "reduce_min": (jax.lax.min, math.inf),
}


def with_whole_reductions(function: Callable[[], Nest]) -> Nest:
    if jax.default_backend() != "cpu":
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(_rewritten(closed))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _rewritten(closed: ClosedJaxpr) -> ClosedJaxpr:
    equations = list(map(_equation, closed.jaxpr.eqns))
    return ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def _equation(equation: JaxprEqn) -> JaxprEqn:
    name, settings = equation.primitive.name, equation.params
    if name == "while":
        return equation.replace(
            params=settings | {"body_jaxpr": _rewritten(settings["body_jaxpr"])}
        )
    if name not in OPERATIONS:
        return equation
    operand: Any = equation.invars[0].aval
    length = math.prod(operand.shape[axis] for axis in settings["axes"])
    if length not in SHORT or operand.dtype.kind != "f":
        return equation
    call = jax.make_jaxpr(partial(_paired, name, settings["axes"]))(operand).eqns[0]
    return call.replace(invars=equation.invars, outvars=equation.outvars)


@partial(jax.jit, static_argnums=(0, 1))
def _paired(name: str, axes: tuple[int, ...], array: jax.Array) -> jax.Array:
    """The second operand has to be used, or the compiler drops it."""
    operation, neutral = OPERATIONS[name]
    starts = jnp.array(neutral, array.dtype), False
    result, has_nan = jax.lax.reduce(
        (array, jnp.isnan(array)), starts, lambda a, b: (operation(a[0], b[0]), a[1] | b[1]), axes
    )
    return jnp.where(has_nan, jnp.nan, result)
