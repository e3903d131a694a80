"""The stand-in for a model at a start where the functions are not finite."""

import math
from dataclasses import dataclass
from typing import ClassVar

from trsqp._arrays import max_norm
from trsqp._cached import cached_property
from trsqp._models.model import Model
from trsqp._problem.optimality import Residuals


@dataclass(frozen=True)
class UndefinedModel(Model):
    is_defined: ClassVar = False

    @cached_property
    def kkt(self) -> Residuals:
        point, excess = self.point, self.excess
        y, slope = math.nan * point.c, math.nan * point.x
        return Residuals(point, y, excess, max_norm(excess), None, math.nan, slope, None)
