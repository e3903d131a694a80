"""All that one iteration hands to the next."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

from trsqp._curvature import Curvature
from trsqp._models.model import Model
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.rules import NORMAL_SHARE
from trsqp._step.subproblem import Subproblem


class Phase(IntEnum):
    OPTIMISE = 0
    RESTORE = 1  # lower the violation of the weighted rows, whatever the objective
    LEAST_VIOLATION = 2  # the same in the problem's own units, where infeasibility is judged


class Controls(NamedTuple):
    """The scalars of the method. A checkpoint stores them by name."""

    radius: float
    penalty: float
    lowest_fun: float  # at a feasible point below this the problem counts as unbounded
    farthest_x: float  # and likewise beyond this
    first_weight: float  # the largest row weight at the start, which gives multipliers a size
    phase: int = Phase.OPTIMISE
    normal_share: float = NORMAL_SHARE
    damping: float = 0.0  # of the latest normal step, as a guess for the next
    scale: float = 0.0  # the largest gradient so far, or 1 if that is less
    barrier: float = math.inf  # μ when restoration began
    goal: float = math.inf  # the violation at which restoration ends
    restart_fun: float = math.inf  # the objective when the method last started afresh
    best_error: float = math.inf
    idle: int = 0  # iterations since the last measurable progress
    blocked: int = 0  # successive steps that hardly lowered the linearised violation
    is_curved: bool = False  # restoration uses the constraints' curvature
    cg_iterations: int = 0
    polished: int = 0  # iterations since the KKT test first passed


class Iterate(NamedTuple):
    model: Model
    curvature: Curvature | None  # of the Lagrangian, or in restoration of the constraints
    controls: Controls
    subproblem: Subproblem | CurvedSubproblem | None = None  # kept while steps are rejected

    def adjusted(self, **controls: Any) -> "Iterate":
        return self._replace(controls=self.controls._replace(**controls))

    def on(self, model: Model) -> "Iterate":
        return Iterate(model, self.curvature, self.controls)
