"""Many problems that differ in their starts, their data and their bounds."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import trsqp
from trsqp.adapter import Nest, Statement, count_members, dims_of
from trsqp_jax._layout import TreeLayout, as_variables, is_floating
from trsqp_jax._minimize import DEFAULTS, Result, minimize
from trsqp_jax._tracing import warn_of_downcast


def minimize_batch(
    fun: Callable[..., Any],
    x0: Nest,
    args: Any = (),
    *,
    constraints: Nest = None,
    inequalities: Nest = None,
    bounds: tuple[Nest, Nest] | None = None,
    options: trsqp.Options = DEFAULTS,
    in_dims: Any = 0,
    x_scale: Nest = None,
    lockstep: bool | None = None,
) -> Result:
    """`minimize` under `vmap`. Every field of the result has a leading axis for the members.

    Args:
        fun, constraints, inequalities: Written for one member.
        x0, args: Each array in them has a leading batch axis, unless `in_dims` says otherwise.
        bounds: As for one member, or with one axis more, the first, for a bound of each.
        in_dims: The batch axis, or None for what all members share. A tuple has an entry for x0
            and one for each of `args`; an entry may be nested like its argument.
        options, x_scale, lockstep: As in `minimize`.
    """
    statement = Statement(fun, args, constraints, inequalities, bounds, "auto", None)
    warn_of_downcast(jax.tree.leaves(statement.args))
    x0, dtype = as_variables(x0)
    entries, structure = jax.tree.flatten_with_path((x0, *statement.args))
    leaves, dims = [leaf for _, leaf in entries], _each_dim(in_dims, x0, statement.args)
    axes = {i: dim for i, dim in enumerate(dims) if dim is not None and _has_axes(leaves[i])}
    size = count_members([(_name(entries[i][0]), leaves[i].shape, d) for i, d in axes.items()])

    def member(arrays: dict[int, Any]) -> Nest:
        return jax.tree.unflatten(structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)])

    blanks = {
        i: np.zeros(np.delete(leaves[i].shape, d), leaves[i].dtype)
        for i, d in axes.items()
        if i < len(jax.tree.leaves(x0)) and is_floating(leaves[i])
    }
    variables = TreeLayout.of(member(blanks)[0])

    def solve(arrays: dict[int, jax.Array], sides: Any) -> Result:
        start, *given = member(arrays)
        return minimize(
            fun,
            start,
            tuple(given),
            constraints=constraints,
            inequalities=inequalities,
            bounds=sides and tuple(map(variables.unflatten, sides)),
            options=options,
            x_scale=x_scale,
            lockstep=lockstep,
        )

    sides = statement.member_bounds(variables, partial(jnp.asarray, dtype=dtype), size)
    return jax.vmap(solve, (axes, 0))({i: leaves[i] for i in axes}, sides)


def _each_dim(in_dims: Any, x0: Nest, args: tuple) -> list[Any]:
    """For each leaf of x0 and of `args`."""
    dims: list[Any] = []

    def spread(dim: Any, branch: Nest) -> None:
        dims.extend([dim] * len(jax.tree.leaves(branch)))

    prefix = dims_of(in_dims, args)
    try:
        jax.tree.map(spread, prefix, (x0, *args), is_leaf=lambda dim: dim is None)
    except ValueError as error:
        raise ValueError(f"in_dims is {in_dims!r}, but x0 and args are not nested so") from error
    return dims


def _has_axes(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim > 0


def _name(path: Any) -> str:
    head = f"args[{path[0].idx - 1}]" if path[0].idx else "x0"
    return head + jax.tree_util.keystr(path[1:])
