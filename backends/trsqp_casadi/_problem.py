"""One call's functions and limits, as a `trsqp.Problem`."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import casadi as ca
import numpy as np
from scipy import sparse

from trsqp_casadi._derivatives import Derivatives
from trsqp_casadi._interrupt import Interrupt

Vector = np.ndarray
Limits = tuple[Vector, Vector]


class Evaluation:
    """A function that reads and writes NumPy's memory: a call through `DM` costs far more.

    Its first two inputs are x and the parameters. It remembers its last answer.
    """

    def __init__(self, function: ca.Function, p: Vector, interrupt: Interrupt) -> None:
        self._interrupt = interrupt
        self.calls, self.wall_seconds, self.cpu_seconds = 0, 0.0, 0.0
        self.error: RuntimeError | None = None
        self._buffer, self._run = cast(Any, function).buffer()  # its stubs differ by version
        inputs = [np.full(function.nnz_in(i), np.nan) for i in range(function.n_in())]
        self.outputs = [np.empty(function.nnz_out(i)) for i in range(function.n_out())]
        for attach, arrays in (
            (self._buffer.set_arg, inputs),
            (self._buffer.set_res, self.outputs),
        ):
            for i, array in enumerate(arrays):
                attach(i, array.data)
        self._p, self._inputs = inputs.pop(1), inputs
        self._p[:] = p
        self._key: list[bytes] = []

    def __call__(self, *arguments: Vector) -> list[Vector]:
        wall, cpu = time.perf_counter(), time.process_time()
        if (key := [argument.tobytes() for argument in arguments]) != self._key:
            for target, argument in zip(self._inputs, arguments, strict=True):
                target[:] = argument
            self.calls, self._key = self.calls + 1, []
            if not self._succeeds():
                for output in self.outputs:
                    output[:] = np.nan
            self._key = key
        self.wall_seconds += time.perf_counter() - wall
        self.cpu_seconds += time.process_time() - cpu
        return self.outputs

    def _succeeds(self) -> bool:
        """An integrator or a root finder may fail at a trial point, which is then undefined."""
        try:
            self._run()
        except RuntimeError as error:
            self.error = error
            return False
        finally:
            self._interrupt.raise_if_pending()
        return self._buffer.ret() == 0


class Problem:
    def __init__(
        self,
        derivatives: Derivatives,
        names: tuple[Sequence[str], Sequence[str]],
        p: Vector,
        bounds: Limits,
        rows: Limits,
    ) -> None:
        self.bounds, self.constraint_bounds = bounds, rows
        self.linear_rows, self.exact_derivatives = derivatives.linear_rows, derivatives.are_exact
        self.names = names
        self._derivatives, self.interrupt = derivatives, Interrupt()
        evaluation = partial(Evaluation, p=p, interrupt=self.interrupt)
        self._values = evaluation(derivatives.values)
        self._slopes = evaluation(derivatives.slopes)
        self.evaluations = {"nlp_g": self._values, "nlp_jac_g": self._slopes}
        self._jacobian = derivatives.jacobian_pattern.around(self._slopes.outputs[1])
        self.hessian = None
        if derivatives.hessian is not None:
            function, pattern = derivatives.hessian
            curvature = self.evaluations["nlp_hess_l"] = evaluation(function)
            self._curvature, self._hessian = curvature, pattern.around(curvature.outputs[0])
            self.hessian = self._filled_hessian
        if derivatives.sensitivity is not None:
            self.evaluations["nlp_grad"] = evaluation(derivatives.sensitivity)

    def objective(self, x: Vector) -> float:
        return float(self._values(x)[0][0])

    def constraints(self, x: Vector) -> Vector:
        return self._values(x)[1]

    def gradient(self, x: Vector) -> Vector:
        return self._slopes(x)[0]

    def jacobian(self, x: Vector) -> sparse.csr_array:
        self._slopes(x)
        return self._jacobian

    def _filled_hessian(self, x: Vector, multipliers: Vector) -> sparse.csr_array:
        self._curvature(x, multipliers)
        return self._hessian

    def parameter_multipliers(self, x: Vector, multipliers: Vector) -> Vector:
        if (sensitivity := self.evaluations.get("nlp_grad")) is None:
            return np.zeros(self._derivatives.parameters.nnz())
        return sensitivity(x, multipliers)[0]
