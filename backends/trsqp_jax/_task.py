"""A solve but for its operands, and the main solver's part in it, which runs on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import trsqp
from trsqp.adapter import JacobianKind, KKTSystem, Lockstep
from trsqp_jax._kernels import Kernels
from trsqp_jax._layout import TreeLayout
from trsqp_jax._problem import CompiledProblem, Operands

Fields = dict[str, Any]  # the numeric ones of a flat result, and the variables' `scale`

COUNTS = ("status", "nit", "nfev", "njev", "nhev")
FIGURES = ("fun", "optimality", "constr_violation", "seconds")
UNKNOWNS = ("x", "multipliers", "bound_multipliers")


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
        functions = self.kernels.functions
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(FIGURES, ())
        shapes |= dict.fromkeys(("x", "gradient", "bound_multipliers", "scale"), (functions.n,))
        shapes |= dict.fromkeys(("constraints", "multipliers"), (functions.m,))
        fields = {k: jax.ShapeDtypeStruct(shape, functions.dtype) for k, shape in shapes.items()}
        return fields | dict.fromkeys(COUNTS, jax.ShapeDtypeStruct((), np.int32))

    def solve(self, operands: Operands) -> Fields:
        problem = self._problem(operands)
        result = trsqp.solve(
            problem,
            problem.x0,
            options=self.options,
            callback=self.callback,
            warm_start=self.warm_start,
        )
        fields = vars(result) | {"scale": KKTSystem.scale_of(result)}
        return {name: np.asarray(fields[name], s.dtype) for name, s in self.shapes.items()}

    def solve_member(self, operands: Operands) -> Fields:
        """A start or limits that make no sense get a status: an exception would end the batch."""
        start, _, limits = operands
        if (status := limits.fault(start)) is None:
            return self.solve(operands)
        blank = {
            name: np.full(s.shape, 0 if name in COUNTS else np.nan, s.dtype)
            for name, s in self.shapes.items()
        }
        return blank | {"status": np.int32(status)}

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
