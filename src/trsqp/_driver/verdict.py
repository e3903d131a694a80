"""When a point is a solution, and when it is not worth improving."""

from dataclasses import dataclass
from typing import Self

from trsqp._arrays import Array, at_least, is_single, max_norm
from trsqp._linalg.matrices import row_norms, scaled
from trsqp._models.model import Model
from trsqp._options import Options
from trsqp._problem.evaluator import Point

LOOSEST = 1e-4  # noisy finite differences raise the default optimality tolerance, up to this
FAR = 1e4  # from this size of x on, the slope counts by what it would gain over that distance


@dataclass(frozen=True)
class Tolerances:
    """Success needs the two tolerances. Where they are defaults, the solver aims further."""

    optimality: float
    feasibility: float
    options: Options
    polish: float = 1e-2  # the aim, as a part of a default tolerance

    @classmethod
    def of(cls, options: Options, x: Array) -> Self:
        optimality, feasibility = (1e-3, 1e-4) if is_single(x) else (1e-6, 1e-6)
        return cls(
            options.optimality_tol or optimality, options.feasibility_tol or feasibility, options
        )

    @property
    def optimality_aim(self) -> float:
        return self.options.optimality_tol or self.polish * self.optimality

    @property
    def feasibility_aim(self) -> float:
        return self.options.feasibility_tol or self.polish * self.feasibility

    def optimality_bound(self, point: Point) -> float:
        relative, size = self.optimality, point.unit(1.0)
        if self.options.optimality_tol is None:
            relative = max(relative, min(LOOSEST, 10 * point.gradient_error / size))
        return relative * size

    def is_feasible(self, model: Model) -> bool:
        return model.kkt.violation <= self.feasibility

    def is_feasible_for_its_size(self, model: Model) -> bool:
        """Far out, round-off alone breaks the tolerance. This test is relative to a row's terms."""
        point = model.point
        terms = row_norms(scaled(point.jacobian, 1 + 0 * point.c, point.x), point.x)
        return max_norm(model.excess / at_least(terms, 1.0)) <= self.feasibility

    def passes(self, model: Model) -> bool:
        """The KKT test, on the problem as stated."""
        bound = self.optimality_bound(model.point)
        return self.is_feasible(model) and model.kkt.optimality <= bound

    def gradient_size(self, point: Point, unit: float) -> float:
        """What the aim for optimality is relative to."""
        is_given = self.options.optimality_tol is not None
        return point.unit(1.0) if is_given else unit

    def error(self, model: Model, unit: float) -> float:
        """The KKT residuals in units of the aim.

        An objective or a row with tiny values would pass any absolute test, so by default each is
        also measured against its own gradient. And far out, a tiny slope may still be worth much.
        """
        point = model.point
        violation = model.kkt.violation
        if self.options.feasibility_tol is None:
            violation = max(violation, max_norm(model.weights * model.excess) / point.size)
        size = self.gradient_size(point, unit)
        if self.options.optimality_tol is None:
            size = min(size, FAR * max(size, abs(point.f)) / point.size)
        reachable = max(self.optimality_aim * size, 4 * point.gradient_error)
        return max(model.kkt.optimality / reachable, violation / self.feasibility_aim)
