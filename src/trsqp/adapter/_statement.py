"""A problem as its user wrote it, before any framework looks at it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from trsqp._arrays import Given, namespace, to_host
from trsqp._lockstep.sensitivity import off_bounds
from trsqp._options import Options
from trsqp._problem.intervals import checked_limits
from trsqp._status import Status
from trsqp.adapter._nests import EntryNames, Layout, Nest, leaves, refill, spell

JacobianKind: TypeAlias = Literal["auto", "dense", "sparse", "operator"]


@dataclass(frozen=True)
class Block:
    """One constraint function. Without `limits`, those of its group apply."""

    function: Callable[..., Nest]
    points: Nest = None
    limits: tuple[Nest, Nest] | None = None
    name: str = "constraints"


def pointwise(residual: Callable[..., Nest], points: Nest) -> Block:
    """The constraint `residual(x, point, *args)` at each of many points.

    `points` is an array, or a nest of arrays, whose leading axis counts the points. The Jacobian
    is built from one gradient for each point, so its cost is linear in their number.
    """
    if not callable(residual):
        raise TypeError(f"residual is {residual!r}; it must be a function of (x, point, *args)")
    if points is None:
        raise TypeError("points is None; give an array whose leading axis counts the points")
    return Block(residual, points)


def between(lower: Nest, constraint: Callable[..., Nest] | Block, upper: Nest) -> Block:
    """The inequalities `lower <= constraint(x, *args) <= upper`.

    Each side is None for no bound, a number, or arrays shaped like the constraint's values.
    `constraint` is a function or a `pointwise` block.
    """
    return replace(_as_block("the middle argument of between", constraint), limits=(lower, upper))


class Limits(NamedTuple):
    """The pairs (lower, upper) of flat vectors. None where the core's default holds."""

    bounds: tuple[Given, Given] | None
    constraint_bounds: tuple[Given, Given] | None

    def nudge(self, x: Given, scale: Given) -> Given:
        """From a solution to the point just inside the bounds at which it is differentiated."""
        return 0 * x if self.bounds is None else off_bounds(x, *self.bounds, scale) - x

    def fault(self, x0: Given) -> Status | None:
        """The status of a member of a batch that cannot even start. Alone, it would be refused."""
        pairs = [(to_host(pair[0]), to_host(pair[1])) for pair in self if pair is not None]
        if not np.isfinite(to_host(x0)).all() or any(np.isnan(pair).any() for pair in pairs):
            return Status.NON_FINITE
        if all(
            ((low <= high) & (low < math.inf) & (high > -math.inf)).all() for low, high in pairs
        ):
            return None
        return Status.INFEASIBLE


class Statement:
    """The arguments that both adapters share, checked. Equalities come before inequalities."""

    def __init__(
        self,
        fun: Callable[..., Given],
        args: Any,
        constraints: Nest,
        inequalities: Nest,
        bounds: tuple[Nest, Nest] | None,
        jacobian: JacobianKind,
        preconditioner: Callable[..., Given] | None,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun is {fun!r}; it must be a function of (x, *args)")
        self.fun = fun
        self.args = args if type(args) is tuple else (args,)
        self.bounds = _checked_bounds(bounds)
        self.preconditioner = preconditioner
        self._groups = (constraints, inequalities)
        self.blocks = _blocks("constraints", constraints, None)
        self._equalities = len(self.blocks)
        self.blocks += _blocks("inequalities", inequalities, (None, 0.0))
        self.jacobian = _checked_kind(jacobian, preconditioner)
        if self.jacobian == "auto" and any(block.points is not None for block in self.blocks):
            self.jacobian = "dense"  # the points share their variables, as in a network

    def limits(
        self, variables: Layout, rows: Sequence[Layout], convert: Callable | None = None
    ) -> Limits:
        """The variables' and the constraints' bounds as vectors.

        They are checked NumPy vectors, in float64 so that the core can round them inwards. With
        `convert` they are made of the framework's arrays instead, to be differentiated.
        """
        return Limits(self.flat_bounds(variables, convert), self.row_limits(rows, convert))

    def row_limits(
        self, rows: Sequence[Layout], convert: Callable | None = None
    ) -> tuple[Given, Given] | None:
        if all(block.limits is None for block in self.blocks):
            return None
        pairs = [
            _flat_sides(block.name, layout, block.limits or (0.0, 0.0), convert)
            for block, layout in zip(self.blocks, rows, strict=True)
        ]
        lower, upper = (namespace(side[0]).concat(side) for side in zip(*pairs, strict=True))
        return lower, upper

    def flat_bounds(
        self, variables: Layout, convert: Callable | None = None
    ) -> tuple[Given, Given] | None:
        return self.bounds and _flat_sides("bounds", variables, self.bounds, convert)

    def member_bounds(
        self, variables: Layout, convert: Callable, members: int
    ) -> tuple[Given, Given] | None:
        """Unchecked, and with a row for each member of a batch."""
        if self.bounds is None:
            return None
        lower, upper = (f"the {side} side of bounds" for side in ("lower", "upper"))
        return (
            variables.flatten(lower, self.bounds[0], -math.inf, convert, members),
            variables.flatten(upper, self.bounds[1], math.inf, convert, members),
        )

    @property
    def sides(self) -> Nest:
        """Every bound as it was given."""
        return self.bounds, [block.limits for block in self.blocks]

    def names(self, variables: Layout, rows: Sequence[Layout]) -> tuple[EntryNames, EntryNames]:
        """As a `Problem` has them: `x['mass'][2]`, `inequalities['stress'][0]`."""
        blocks = zip((block.name for block in self.blocks), rows, strict=True)
        return EntryNames([("x", variables)]), EntryNames(blocks)

    def regroup(self, values: Sequence[Nest]) -> tuple[Nest, Nest]:
        """One value for each block, nested like `constraints` and like `inequalities`."""
        constraints, inequalities = self._groups
        return refill(constraints, values), refill(inequalities, values[self._equalities :])


def with_scale(options: Options, x_scale: Nest, variables: Layout) -> Options:
    """The options, with an `x_scale` that is nested like x0 as their flat one."""
    if x_scale is None or not isinstance(options, Options):  # the core says what is wrong with it
        return options
    if options.x_scale is not None:
        raise ValueError("x_scale is given twice, as an argument and in options; leave one out")
    if not isinstance(x_scale, str):
        x_scale = variables.flatten("x_scale", x_scale, 1.0, _floats)
    return replace(options, x_scale=x_scale)


def _floats(values: Any) -> Given:
    return to_host(values).astype(float)


def count_points(name: str, shapes: Sequence[Sequence[int]]) -> int:
    lengths = {shape[0] if shape else None for shape in shapes}
    if len(lengths) != 1 or (count := lengths.pop()) is None:
        raise ValueError(
            f"the points of {name} have the shapes {[tuple(shape) for shape in shapes][:8]}; "
            "give arrays that share a leading axis, with one entry for each point"
        )
    return count


def _flat_sides(
    name: str, layout: Layout, pair: tuple[Nest, Nest], convert: Callable | None
) -> tuple[Given, Given]:
    make = convert or _floats
    lower = layout.flatten(f"the lower side of {name}", pair[0], -math.inf, make)
    upper = layout.flatten(f"the upper side of {name}", pair[1], math.inf, make)
    if convert is None:
        start = 0  # the core's check, but leaf by leaf, so that its message names the leaf
        for path, size in zip(layout.shapes, layout.sizes, strict=True):
            span = slice(start, start := start + size)
            checked_limits(spell(name, path), lower[span], upper[span], size)
    return lower, upper


def _blocks(group: str, nest: Nest, limits: tuple[Nest, Nest] | None) -> list[Block]:
    blocks = [_as_block(spell(group, path), leaf) for path, leaf in leaves(nest)]
    return [replace(block, limits=block.limits or limits) for block in blocks]


def _as_block(name: str, constraint: Any) -> Block:
    if isinstance(constraint, Block):
        return replace(constraint, name=name)
    if not callable(constraint):
        raise TypeError(
            f"{name} is {constraint!r}; it must be a function of (x, *args), pointwise(...) or "
            "between(...). SciPy's forms of constraints belong to trsqp.minimize."
        )
    return Block(constraint, name=name)


def _checked_bounds(bounds: Any) -> tuple[Nest, Nest] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        return bounds.lb, bounds.ub
    # SciPy's list of pairs would pass for (lower, upper) whenever there are two variables.
    is_scipy_list = isinstance(bounds, list) and all(type(side) is tuple for side in bounds)
    if is_scipy_list or not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise ValueError(
            f"bounds is {bounds!r}; it must be one tuple (lower, upper), "
            "each side None, a number, or shaped like x0"
        )
    return bounds[0], bounds[1]


def _checked_kind(jacobian: JacobianKind, preconditioner: Callable | None) -> JacobianKind:
    if jacobian not in (kinds := get_args(JacobianKind)):
        raise ValueError(
            f"jacobian={jacobian!r} is not known; use one of {kinds}. "
            "The derivatives themselves come from autodiff."
        )
    if preconditioner is None:
        return jacobian
    if jacobian not in ("auto", "operator"):
        raise ValueError(f"a preconditioner needs jacobian='operator', not {jacobian!r}")
    return "operator"
