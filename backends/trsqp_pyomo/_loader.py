"""An answer in the form from which `pyomo.contrib.solver` loads a model."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoSolutionError
from pyomo.core.base.suffix import active_import_suffix_generator

from trsqp_pyomo._answer import Answer

Parts = Sequence[Any] | None


class Loader(SolutionLoader):
    def __init__(self, model: Any, answer: Answer, *, has_point: bool) -> None:
        assert answer.file is not None
        self._pyomo_model, self._answer, self._has_point = model, answer, has_point
        self._info, self._stand_ins = answer.file.info, answer.file.stand_ins

    def get_number_of_solutions(self) -> int:
        return int(self._has_point)

    def get_vars(self, vars_to_load: Parts = None) -> ComponentMap:
        values = self._paired(self._info.variables, self._answer.solution.x)
        return _chosen([*values, *self._answer.eliminated], vars_to_load)

    def get_duals(self, cons_to_load: Parts = None) -> dict[Any, float]:
        duals = self._duals(self._info.constraints, self._answer.solution.duals)
        return dict(_chosen(duals, cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Parts = None) -> ComponentMap:
        costs = self._duals(self._info.variables, self._answer.bound_duals["rc"])
        return _chosen(costs, vars_to_load)

    def load_import_suffixes(self) -> None:
        super().load_import_suffixes()
        for name, suffix in active_import_suffix_generator(self._pyomo_model):
            if name in ("ipopt_zL_out", "ipopt_zU_out"):
                suffix.update(self._duals(self._info.variables, self._answer.bound_duals[name]))

    def _duals(self, parts: list[Any], duals: np.ndarray) -> list[tuple[Any, float]]:
        if self._info.eliminated_vars:
            raise NoDualsError("The writer's linear_presolve loses the duals. Solve without it.")
        return self._paired(parts, duals)

    def _paired(self, parts: list[Any], values: np.ndarray) -> list[tuple[Any, float]]:
        if not self._has_point:
            raise NoSolutionError(self._answer.solution.message)
        pairs = zip(parts, values.tolist(), strict=True)
        return [pair for pair in pairs if id(pair[0]) not in self._stand_ins]


def _chosen(pairs: Iterable[tuple[Any, float]], parts: Parts) -> ComponentMap:
    found = ComponentMap(pairs)
    return found if parts is None else ComponentMap((part, found[part]) for part in parts)
