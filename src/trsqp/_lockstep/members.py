"""What a framework supplies: the members' derivatives, a factorisation and loops."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from trsqp._arrays import Given

Carried = TypeVar("Carried")


class Members(Protocol):
    """Problems of one shape. No entry of a result may depend on another member."""

    def values(self, x: Given) -> tuple[Given, Given]:
        """The objective and the constraints."""

    def derivatives(self, x: Given) -> tuple[Given, Given]:
        """The gradient and the dense Jacobian."""

    def hessian(self, x: Given, multipliers: Given) -> Given:
        """The Hessian of the Lagrangian."""

    def cholesky(self, matrix: Given, more: Given) -> tuple[Given, Given]:
        """A factor of matrix + diag(more), and whether that is positive definite. Never raises."""

    def solve(self, factor: Given, vector: Given) -> Given:
        """The inverse of the factorised matrix, times the vector."""

    def repeat(
        self, step: Callable[["Members", Any, Carried], Carried], fixed: Any, carried: Carried
    ) -> Carried:
        """`carried = step(members, fixed, carried)` for each member, while its `carried.goes_on`.

        `fixed` and `carried` are nested tuples of arrays. `step` may get any part of the batch.
        """

    def until_done(self, step: Callable[[Carried], Carried], carried: Carried) -> Carried:
        """`carried = step(carried)` for the whole batch, while any `carried.goes_on`."""
