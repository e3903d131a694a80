"""All that one iteration hands to the next."""

import math
from typing import Any, NamedTuple

from trsqp._arrays import Array, epsilon
from trsqp._curvature import Curvature
from trsqp._differences.hessian import Pattern
from trsqp._driver.progress import Progress
from trsqp._models.model import Model
from trsqp._problem.residuals import Residuals
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.subproblem import Region, Subproblem

OUTGROWN = 32.0  # times its scale: a variable this large has the scales revised


class Restoration(NamedTuple):
    """The phase that lowers the violation, whatever becomes of the objective.

    It measures the violation with the rows at unit length or, for the point of least violation that
    an infeasible end reports, in the problem's own units. Where one measure ends, the other begins.
    """

    goal: float  # the violation at which it ends
    barrier: float  # μ when it began
    is_weighted: bool = True
    is_last: bool = False  # the other measure has had its turn
    is_infeasible: bool = False  # and it ended at a point of least violation


class Memory(NamedTuple):
    """What outlasts a phase. It steers the search, and has no say in the termination test."""

    start: Array  # in the user's units
    first_fun: float  # the objective there
    farthest_x: float  # the variables have run off beyond this, in the user's units
    objective_curvature: float = 0.0  # the gradient's change over a magnitude, times another
    tightening: float = 1.0  # of the error at which the termination test is due
    revision: float = OUTGROWN  # the magnitude at which the scales are next revised
    accepted: int = 0  # steps
    restart_fun: float = math.inf  # the objective when the method last started afresh
    stall_error: float = math.inf  # the termination test's worst, at the last stall
    escape_fun: float = math.inf  # an escape from a saddle that does not end below this was in vain
    has_restored: bool = False
    is_second_attempt: bool = False
    cg_iterations: int = 0
    pattern: Pattern | None = None  # of the Hessian, while that comes from differences
    seeks_pattern: bool = True  # no search for one has been in vain

    @property
    def has_failed_often(self) -> bool:
        """Whether several termination tests have failed. Each tightens at least tenfold."""
        return self.tightening <= max(1e-8, epsilon(self.start))


class Iterate(NamedTuple):
    model: Model
    curvature: Curvature | None  # of the Lagrangian, or in restoration of the constraints
    restoration: Restoration | None
    progress: Progress
    region: Region
    memory: Memory
    best: Residuals | None = None  # of the points so far, for a solve that fails
    subproblem: Subproblem | CurvedSubproblem | None = None  # kept while steps are rejected

    @property
    def gradient_scale(self) -> float:
        return self.model.point.gradient_scale(self.memory.objective_curvature)

    def on(self, model: Model) -> "Iterate":
        return self._replace(model=model, subproblem=None)

    def within(self, **region: Any) -> "Iterate":
        return self._replace(region=self.region._replace(**region))

    def noting(self, **memory: Any) -> "Iterate":
        return self._replace(memory=self.memory._replace(**memory))

    def counting(self, **progress: Any) -> "Iterate":
        return self._replace(progress=self.progress._replace(**progress))
