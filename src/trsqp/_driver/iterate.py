"""All that one iteration hands to the next."""

from typing import Any, NamedTuple

from trsqp._curvature import Curvature
from trsqp._driver.phases import Journal, Phase, Progress
from trsqp._models.model import Model
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.subproblem import Region, Subproblem


class Iterate(NamedTuple):
    model: Model
    curvature: Curvature | None  # of the Lagrangian, or in restoration of the constraints
    phase: Phase
    progress: Progress
    region: Region
    journal: Journal
    subproblem: Subproblem | CurvedSubproblem | None = None  # kept while steps are rejected

    @property
    def unit(self) -> float:
        return self.model.point.unit(self.journal.scale)

    def on(self, model: Model) -> "Iterate":
        return self._replace(model=model, subproblem=None)

    def within(self, **region: Any) -> "Iterate":
        return self._replace(region=self.region._replace(**region))

    def noting(self, **journal: Any) -> "Iterate":
        return self._replace(journal=self.journal._replace(**journal))
