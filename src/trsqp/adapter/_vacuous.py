"""Rows such as x − h ≤ 0 with h = inf: infinite on a side where they have no bound.

They hold, but the solvers need finite numbers. So they get a constant within their bounds, with no
derivatives. The zeros come from a product, which leaves NaN where the derivative is infinite too:
log(x) ≤ 0 remains undefined at x = 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from trsqp._arrays import Given, namespace
from trsqp._lockstep.members import Members


def is_vacuous(c: Given, lower: Given, upper: Given) -> Given:
    return namespace(c).isinf(c) & ((c == lower) | (c == upper))


def made_finite(c: Given, lower: Given, upper: Given) -> Given:
    xp = namespace(c)
    limit = xp.where(c < 0, upper, lower)
    limit = xp.where(xp.isinf(limit), 0.0, limit)
    return xp.where(is_vacuous(c, lower, upper), limit + xp.sign(c) * (1 + abs(limit)), c)


def weights(c: Given, lower: Given, upper: Given) -> Given:
    """Zero for a vacuous row, and one for any other."""
    xp = namespace(c)
    return xp.astype(~is_vacuous(c, lower, upper), c.dtype)


@dataclass(frozen=True)
class FiniteMembers:
    """A batch for the lockstep solver, with the rows' bounds of each member."""

    members: Members
    limits: tuple[Given, Given]

    def values(self, x: Given) -> tuple[Given, Given]:
        f, c = self.members.values(x)
        return f, made_finite(c, *self.limits)

    def derivatives(self, x: Given) -> tuple[Given, Given]:
        gradient, jacobian = self.members.derivatives(x)
        return gradient, self._weights(x)[..., None] * jacobian

    def hessian(self, x: Given, multipliers: Given) -> Given:
        return self.members.hessian(x, self._weights(x) * multipliers)

    def cholesky(self, matrix: Given, more: Given) -> tuple[Given, Given]:
        return self.members.cholesky(matrix, more)

    def solve(self, factor: Given, vector: Given) -> Given:
        return self.members.solve(factor, vector)

    def repeat(self, step: Callable, fixed: Any, carried: Any) -> Any:
        def wrapped(members: Members, both: tuple[Any, Any], carried: Any) -> Any:
            return step(FiniteMembers(members, both[0]), both[1], carried)

        return self.members.repeat(wrapped, (self.limits, fixed), carried)

    def until_done(self, step: Callable, carried: Any) -> Any:
        return self.members.until_done(step, carried)

    def _weights(self, x: Given) -> Given:
        return weights(self.members.values(x)[1], *self.limits)
