"""A matrix known by its products."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from trsqp._arrays import Given


@dataclass(frozen=True)
class Operator:
    """A Jacobian or Hessian given by its products with vectors of any array library.

    Attributes:
        shape: (rows, columns).
        matvec: v -> M v.
        rmatvec: w -> Mᵀ w. Leave it out for a symmetric matrix.
        preconditioner: For a Jacobian J, a symmetric positive definite approximation of
            w -> (J Jᵀ)⁻¹ w.
    """

    shape: tuple[int, int]
    matvec: Callable[[Given], Given]
    rmatvec: Callable[[Given], Given] | None = None
    _: KW_ONLY
    preconditioner: Callable[[Given], Given] | None = None

    def __post_init__(self) -> None:
        if self.rmatvec is None and self.shape[0] != self.shape[1]:
            raise ValueError(f"an Operator of shape {self.shape} is not symmetric: give rmatvec")

    def __matmul__(self, v: Given) -> Given:
        return self.matvec(v)

    @property
    def T(self) -> "Operator":
        return Operator((self.shape[1], self.shape[0]), self.rmatvec or self.matvec, self.matvec)
