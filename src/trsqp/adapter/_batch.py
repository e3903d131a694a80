"""The lockstep solver as an adapter holds it, and the arguments of `minimize_batch`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from trsqp._arrays import Given, namespace
from trsqp._lockstep.interior import Interior
from trsqp._lockstep.members import Members
from trsqp._lockstep.sensitivity import Solution, sensitivity
from trsqp._lockstep.solve import solve
from trsqp._lockstep.vectors import placement
from trsqp._options import Options
from trsqp._status import Status
from trsqp.adapter._fields import UNKNOWNS
from trsqp.adapter._statement import Limits
from trsqp.adapter._vacuous import FiniteMembers

MOST_VARIABLES = 128
MOST_ROWS = 512
PATIENCE = 200  # iterations, after which the main solver is the better hope


@dataclass(frozen=True)
class Lockstep:
    """Solves small dense problems of one shape together. Arrays have a leading axis for them.

    `members` has the methods `values`, `derivatives`, `hessian`, `cholesky`, `solve`, `repeat` and
    `until_done`. A bound may lack the leading axis.
    """

    options: Options
    shape: tuple[int, int]  # of a Jacobian
    is_alone: bool  # the main solver does not take over

    @classmethod
    def chosen(
        cls, wish: bool | None, options: Options, shape: tuple[int, int], needs: Mapping[str, Any]
    ) -> Self | None:
        """For the argument `lockstep=wish`. `needs` are true for what only the main solver has."""
        if not isinstance(options, Options):
            raise TypeError(f"options is {options!r}; pass trsqp.Options(name=value, ...)")
        if not (wish is None or isinstance(wish, bool)):
            raise TypeError(f"lockstep is {wish!r}; it must be True, False or None")
        if isinstance(given := options.x_scale, tuple) and len(given) != shape[1]:
            raise ValueError(f"x_scale has {len(given)} entries; give one, or {shape[1]}")
        is_large = shape[0] > MOST_ROWS or shape[1] > MOST_VARIABLES
        if wish is False or (wish is None and is_large):
            return None
        needs = {
            f"hessian={options.hessian!r}": options.hessian not in ("auto", "exact"),
            "rules='paper'": options.rules == "paper",
            "max_seconds": options.max_seconds,
            "verbose": options.verbose,
            "progress": options.progress,
            **needs,
        }
        for name, is_needed in needs.items():
            if is_needed() if callable(is_needed) else is_needed:
                if wish:
                    raise ValueError(f"lockstep=True cannot take {name}; the main solver can")
                return None
        if not wish:
            options = replace(options, max_iterations=min(options.max_iterations, PATIENCE))
        return cls(options, shape, bool(wish))

    def solve(self, members: Members, x0: Given, limits: Limits) -> dict[str, Given]:
        """The numeric fields of a flat result, and the variables' `scale`."""
        stated, members = members, self._finite(members, limits, x0)
        state = solve(members, self.options, Interior.of(*self._sides(limits, x0)), x0)
        counts, answer = state.counts, state.answer
        if members is not stated:
            c, xp = stated.values(answer.x)[1], namespace(x0)
            answer = answer._replace(constraints=xp.where(xp.isinf(c), c, answer.constraints))
        return answer._asdict() | {
            "status": state.status,
            "nit": counts.nit,
            "nfev": counts.nfev + counts.tests,
            "njev": counts.njev + 2 * counts.tests,
            "nhev": counts.njev + counts.tests,
            "seconds": namespace(x0).zeros_like(answer.fun),
            "scale": state.memory.magnitudes,
        }

    def is_left(self, fields: Mapping[str, Given]) -> Given:
        """Which members are left to the main solver. One with a bad start or bounds never began."""
        return (fields["status"] != Status.SUCCESS) & (fields["nfev"] > 0)

    def sensitivity(
        self, members: Members, fields: Mapping[str, Given], limits: Limits, right_side: Given
    ) -> Given:
        """`KKTSystem.solve` for each member. A failed one has NaN, or for a zero side zero."""
        x, y, w = (fields[name] for name in UNKNOWNS)
        solution = Solution(x, y, w, fields["scale"], *self._sides(limits, x))
        members = self._finite(members, limits, x)
        return sensitivity(members, solution, fields["status"] == Status.SUCCESS, right_side)

    def _finite(self, members: Members, limits: Limits, x: Given) -> Members:
        if limits.constraint_bounds is None:
            return members
        lower, upper = (side[:, self.shape[1] :] for side in self._sides(limits, x))
        return FiniteMembers(members, (lower, upper))

    def _sides(self, limits: Limits, x: Given) -> tuple[Given, Given]:
        """The bounds of the variables and then of the rows, for each member."""
        xp, (m, n) = namespace(x), self.shape

        def joined(bound: Any, limit: Any) -> Given:
            parts = [xp.asarray(side, **placement(x)) for side in (bound, limit)]
            shapes = (x.shape[0], n), (x.shape[0], m)
            return xp.concat(list(map(xp.broadcast_to, parts, shapes)), axis=1)

        bounds, rows = limits.bounds or (-math.inf, math.inf), limits.constraint_bounds or (0, 0)
        return joined(bounds[0], rows[0]), joined(bounds[1], rows[1])


def dims_of(in_dims: Any, args: Sequence[Any]) -> tuple[Any, ...]:
    """One entry for x0, and one for each of `args`."""
    if not isinstance(in_dims, list | tuple):
        return (in_dims,) * (1 + len(args))
    if len(in_dims) not in (len(args), 1 + len(args)):
        raise ValueError(
            f"in_dims has {len(in_dims)} entries; give one for x0 and one for each of the "
            f"{len(args)} args"
        )
    return (0, *in_dims)[-1 - len(args) :]


def count_members(arrays: Sequence[tuple[str, Sequence[int], Any]]) -> int:
    """From the name, the shape and the batch axis of each array that has one."""
    cure = "in_dims=None marks what all members share"
    if not arrays:
        raise ValueError("neither x0 nor args has a batch axis; for one problem, call minimize")
    for name, shape, dim in arrays:
        if type(dim) is not int or not -len(shape) <= dim < len(shape):
            raise ValueError(f"{name} has shape {tuple(shape)}, and so no axis {dim!r}; {cure}")
    sizes = {shape[dim]: name for name, shape, dim in reversed(arrays)}
    if len(sizes) > 1:
        found = ", ".join(f"{size} in {name}" for size, name in reversed(sizes.items()))
        raise ValueError(f"the number of members differs: {found}; {cure}")
    if not (size := next(iter(sizes))):
        raise ValueError("the batch has no members")
    return size
