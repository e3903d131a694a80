"""All that one iteration hands to the next."""

import math
from typing import Any, NamedTuple

from trsqp._curvature import Curvature
from trsqp._models.model import Model
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.rules import NORMAL_SHARE
from trsqp._step.subproblem import Region, Subproblem


class Controls(NamedTuple):
    """The scalars of the method. A checkpoint stores them by name, so a new one needs a default."""

    # Sizes that the start sets
    lowest_fun: float  # at a feasible point below this the problem counts as unbounded
    farthest_x: float  # and likewise beyond this
    first_weight: float  # the largest row weight, which gives multipliers a size
    scale: float  # the largest gradient so far, or 1 if that is less

    # The next step
    radius: float = 1.0
    normal_share: float = NORMAL_SHARE
    damping: float = 0.0
    penalty: float = 0.0
    noise: float = 0.0  # in the objective, measured after a stall

    # Restoration
    goal: float = math.inf  # the violation at which it ends
    barrier: float = math.inf  # μ when it began
    is_unweighted: bool = False  # it works in the problem's own units
    is_curved: bool = False  # it uses the constraints' curvature

    # Signs of progress
    best_error: float = math.inf
    restart_fun: float = math.inf  # the objective when the method last started afresh
    idle: int = 0  # iterations since the last measurable progress
    blocked: int = 0  # successive steps that hardly lowered the linearised violation
    polished: int = 0  # iterations since the KKT test first passed
    cg_iterations: int = 0

    @property
    def region(self) -> Region:
        return Region(self.radius, self.normal_share, self.damping, self.penalty, self.noise)


class Iterate(NamedTuple):
    model: Model
    curvature: Curvature | None  # of the Lagrangian, or in restoration of the constraints
    controls: Controls
    subproblem: Subproblem | CurvedSubproblem | None = None  # kept while steps are rejected

    @property
    def unit(self) -> float:
        return self.model.point.unit(self.controls.scale)

    def adjusted(self, **controls: Any) -> "Iterate":
        changed = self.controls._replace(**controls)
        return Iterate(self.model, self.curvature, changed, self.subproblem)

    def on(self, model: Model) -> "Iterate":
        return Iterate(model, self.curvature, self.controls)
