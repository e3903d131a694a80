"""All that one iteration hands to the next."""

from typing import Any, NamedTuple

from trsqp._curvature import Curvature
from trsqp._driver import signs
from trsqp._driver.gauge import Gauge
from trsqp._driver.phases import Journal, Phase, Progress
from trsqp._driver.verdict import Tolerances, Verdict
from trsqp._models.model import Model
from trsqp._step.curved import CurvedSubproblem
from trsqp._step.subproblem import Region, Subproblem


class Iterate(NamedTuple):
    model: Model
    curvature: Curvature | None  # of the Lagrangian, or in restoration of the constraints
    phase: Phase
    progress: Progress
    region: Region
    gauge: Gauge
    journal: Journal
    subproblem: Subproblem | CurvedSubproblem | None = None  # kept while steps are rejected

    @property
    def unit(self) -> float:
        return self.gauge.unit(self.model.point)

    def verdict(self, tolerances: Tolerances) -> Verdict:
        is_exhausted = signs.is_exhausted(self.progress)
        is_relaxed = self.model.setting.relaxation > 0
        return Verdict(tolerances, self.model.kkt, self.gauge, is_exhausted, is_relaxed)

    def is_judged_by(self, verdict: Verdict) -> bool:
        is_same = verdict.kkt is self.model.kkt and verdict.gauge is self.gauge
        return is_same and verdict.is_exhausted == signs.is_exhausted(self.progress)

    def on(self, model: Model) -> "Iterate":
        return self._replace(model=model, subproblem=None)

    def within(self, **region: Any) -> "Iterate":
        return self._replace(region=self.region._replace(**region))

    def noting(self, **journal: Any) -> "Iterate":
        return self._replace(journal=self.journal._replace(**journal))
