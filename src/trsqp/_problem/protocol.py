"""What a problem must offer. It knows nothing of the solver."""

from typing import Protocol, runtime_checkable

from trsqp._arrays import Given
from trsqp._linalg.matrices import Matrix


@runtime_checkable
class Problem(Protocol):
    """Minimise f(x) subject to c(x) = 0. The Lagrangian is f + multipliers · c.

    x is one-dimensional, with the library, dtype and device of the starting point.

    Two optional attributes state bounds, each as a pair `(lower, upper)` of scalars or vectors
    with ±inf for "none": `bounds` on x, and `constraint_bounds` on c(x) in place of (0, 0).
    """

    def objective(self, x: Given) -> Given:
        """f(x)."""

    def gradient(self, x: Given) -> Given:
        """∇f(x), of shape (n,)."""

    def constraints(self, x: Given) -> Given:
        """c(x), of shape (m,). m may be zero, or more than n."""

    def jacobian(self, x: Given) -> Matrix:
        """The Jacobian, (m, n): a dense array, a SciPy sparse matrix or an operator."""


@runtime_checkable
class SecondOrderProblem(Problem, Protocol):
    """A problem that also knows its curvature."""

    def hessian(self, x: Given, multipliers: Given) -> Matrix:
        """The Hessian of the Lagrangian, of shape (n, n): dense, sparse or an operator."""
