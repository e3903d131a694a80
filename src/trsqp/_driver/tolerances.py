"""When a point is a solution, and when it is not worth improving."""

from dataclasses import dataclass
from typing import Self

from trsqp._arrays import Array, at_least, is_single, max_norm
from trsqp._linalg.matrices import row_norms, scaled
from trsqp._models.model import Model
from trsqp._options import Options
from trsqp._problem.evaluator import Point
from trsqp._tune import T

LOOSEST = 1e-4  # noisy finite differences raise the default optimality tolerance, up to this


@dataclass(frozen=True)
class Tolerances:
    """Success needs the two tolerances. Where they are defaults, the solver aims further."""

    optimality: float
    feasibility: float
    polish: float  # the aim, as a part of a default tolerance
    options: Options

    @classmethod
    def of(cls, options: Options, x: Array) -> Self:
        optimality, feasibility, polish = (1e-3, 1e-4, 1e-2) if is_single(x) else (1e-6, 1e-6, T("polish", 1e-2))
        return cls(
            options.optimality_tol or optimality,
            options.feasibility_tol or feasibility,
            polish,
            options,
        )

    @property
    def optimality_aim(self) -> float:
        return self.options.optimality_tol or self.polish * self.optimality

    @property
    def feasibility_aim(self) -> float:
        return self.options.feasibility_tol or self.polish * self.feasibility

    def optimality_bound(self, point: Point) -> float:
        relative = self.optimality
        size = max(1.0, point.gradient_size)
        if self.options.optimality_tol is None:
            relative = max(relative, min(LOOSEST, 10 * point.gradient_error / size))
        return relative * size

    def is_feasible(self, model: Model) -> bool:
        return model.kkt.violation <= self.feasibility

    def is_feasible_for_its_size(self, model: Model) -> bool:
        """Far out, round-off alone breaks the tolerance. This test is relative to a row's terms."""
        point = model.point
        terms = row_norms(scaled(point.jacobian, 1 + 0 * point.c, point.x), point.x)
        excess = model.setting.rows.excess(point.c)
        return max_norm(excess / at_least(terms, 1.0)) <= self.feasibility

    def passes(self, model: Model) -> bool:
        """The KKT test, on the problem as stated."""
        return self.is_feasible(model) and model.kkt.optimality <= self.optimality_bound(model.point)

    def error(self, model: Model, scale: float) -> float:
        """The KKT residuals in units of the aim.

        An objective or a row with tiny values would pass any absolute test, so by default each is
        also measured against its own gradient.
        """
        point, kkt = model.point, model.kkt
        violation, size = kkt.violation, max(1.0, point.gradient_size)
        if self.options.feasibility_tol is None:
            distance = max_norm(model.weights * model.setting.rows.excess(point.c))
            violation = max(violation, distance / point.size)
        if self.options.optimality_tol is None:
            size = max(scale, point.gradient_size) or 1.0
        reachable = max(self.optimality_aim * size, 4 * point.gradient_error)
        return max(kkt.optimality / reachable, violation / self.feasibility_aim)
