"""A solve but for its operands, and the main solver's part in it, which runs on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import trsqp
from trsqp.adapter import (
    UNKNOWNS,
    Fields,
    JacobianKind,
    KKTSystem,
    Lockstep,
    blank_fields,
    fields_of,
)
from trsqp_jax._kernels import Kernels
from trsqp_jax._layout import TreeLayout
from trsqp_jax._problem import CompiledProblem, Operands


@dataclass(frozen=True)
class Task:
    kernels: Kernels
    kind: JacobianKind
    options: trsqp.Options
    callback: Callable | None
    warm_start: trsqp.Result | None
    lockstep: Lockstep | None

    @property
    def shapes(self) -> Fields:
        blank = self._blank(trsqp.Status.NON_FINITE)
        return {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in blank.items()}

    def _blank(self, status: trsqp.Status) -> Fields:
        functions = self.kernels.functions
        return blank_fields((functions.m, functions.n), functions.dtype, status)

    def solve(self, operands: Operands) -> Fields:
        problem = self._problem(operands)
        result = trsqp.solve(
            problem,
            problem.x0,
            options=self.options,
            callback=self.callback,
            warm_start=self.warm_start,
        )
        fields = fields_of(problem.as_stated(result))
        return {name: np.asarray(fields[name], s.dtype) for name, s in self.shapes.items()}

    def solve_member(self, operands: Operands) -> Fields:
        """A start or limits that make no sense get a status: an exception would end the batch."""
        status = operands.limits.fault(operands.start)
        return self.solve(operands) if status is None else self._blank(status)

    def sensitivity(self, operands: Operands, fields: Fields, right_side: Any) -> Any:
        if not right_side.any():
            return right_side
        if fields["status"] != trsqp.Status.SUCCESS:
            return np.full_like(right_side, np.nan)
        unknowns = [fields[name] for name in UNKNOWNS]
        return KKTSystem(self._problem(operands), *unknowns, scale=fields["scale"]).solve(
            right_side
        )

    def _problem(self, operands: Operands) -> CompiledProblem:
        start, data, limits = operands
        operands = Operands(np.asarray(start), data, jax.device_get(limits))
        return CompiledProblem(self.kernels, TreeLayout.of(operands.start), operands, self.kind)
