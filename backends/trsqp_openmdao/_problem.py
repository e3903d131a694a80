"""An OpenMDAO model as a `trsqp.Problem`, in the variables that its driver has scaled.

OpenMDAO's own drivers are written against the same underscored methods of their base class.
"""

import contextlib
import traceback
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from openmdao.api import AnalysisError, DirectSolver, Group
from openmdao.core.driver import RecordingDebugging
from scipy import sparse

from trsqp_openmdao._vectors import each_entry, entry_names, scaled_bounds, stated_bounds

SPARSE = 0.25  # the largest share of nonzeros in a Jacobian that is handed over as sparse
KEPT_RUNS = 8  # enough to reach back over rejected steps and probes
AFFINE = 1e-4  # of a row's terms; above the error of differences and of the model's solvers


class ModelProblem:
    """One run of the model gives all values, and one call for the totals all derivatives.

    Attributes:
        failure: Why the analysis failed in the latest run, if it did.
    """

    def __init__(self, driver: Any) -> None:
        self._driver, self._model = driver, driver._problem().model
        variables, rows, scaler = driver._designvars, driver._cons, driver.autoscaler
        self._stated_bounds = stated_bounds(variables)
        self.bounds = self._scaled_bounds = scaled_bounds(
            self._stated_bounds, driver._vectors["design_var"], scaler.apply_design_var_scaling
        )
        self.constraint_bounds = scaled_bounds(
            stated_bounds(rows), driver._vectors["constraint"], scaler.apply_constraint_scaling
        )
        self.names = entry_names(variables), entry_names(rows)
        self.linear_rows = each_entry(rows, "linear", False)
        self.x0 = self._read("design_var")
        self.failure: Exception | None = None
        self._x: np.ndarray | None = None  # where the model has run
        self._values = np.zeros(0)  # the objective there, and then the constraints
        self._totals: tuple[np.ndarray, Any] | None = None
        self._sound_runs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=KEPT_RUNS)
        self._affine: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # x, values, matrix
        self._pattern: np.ndarray | None = None
        self._is_sparse: bool | None = None

    def objective(self, x: np.ndarray) -> float:
        return self.run(x)[0]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.run(x)[1:]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._derivatives(x)[0]

    def jacobian(self, x: np.ndarray) -> Any:
        return self._derivatives(x)[1]

    def run(self, x: np.ndarray) -> np.ndarray:
        """Leaves the model at x. The values are NaN if its analysis fails."""
        if self._x is not None and np.array_equal(x, self._x):
            return self._values
        driver, outputs = self._driver, self._model._outputs
        has_run = bool(self._sound_runs)
        if has_run:  # its solvers start from the outputs, which a failed or a far run has spoilt
            outputs.set_val(min(self._sound_runs, key=lambda run: np.linalg.norm(run[0] - x))[1])
        self._x, self._totals, self.failure = None, None, None
        self._write(x)
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            with self._noting_failure(has_run), self._model._relevance.nonlinear_active("iter"):
                driver._run_solve_nonlinear()
        self._x = x.copy()
        self._values = np.concatenate([self._read("objective"), self._read("constraint")])
        if self.failure is not None:
            self._values[:] = np.nan
        if self._is_sound:
            self._sound_runs.appendleft((self._x, outputs.asarray(copy=True)))
        return self._values

    def falsely_linear(self, x: np.ndarray) -> list[str]:
        """The rows that are declared linear, but whose values at x show that they are not."""
        if self._affine is None:
            return []
        origin, first, matrix = self._affine
        values = self.constraints(x)[self.linear_rows]
        terms = abs(first) + abs(values) + abs(matrix) @ (abs(x) + abs(origin))
        # A row that is zero up to round-off has no terms of its own to be compared with.
        tolerance = AFFINE * terms + 1e3 * np.finfo(float).eps * terms.max(initial=0)
        is_curved = abs(values - first - matrix @ (x - origin)) > tolerance
        return [self.names[1][i] for i in np.flatnonzero(self.linear_rows)[is_curved]]

    @property
    def _is_sound(self) -> bool:
        return self._x is not None and bool(np.isfinite(self._values).all())

    @contextlib.contextmanager
    def _noting_failure(self, has_worked: bool) -> Iterator[None]:
        """A diverging Newton iteration often ends in DirectSolver's error of a singular matrix.

        Unless the same call has worked at another point, that error may be a mistake in the model.
        """
        try:
            yield
        except (AnalysisError, RuntimeError) as error:
            *_, (frame, _) = traceback.walk_tb(error.__traceback__)
            is_singular = frame.f_globals.get("__name__") == DirectSolver.__module__
            if not (isinstance(error, AnalysisError) or (is_singular and has_worked)):
                raise
            self._model._clear_iprint()
            self.failure = error

    def _read(self, kind: str) -> np.ndarray:
        vector = self._driver._vectors[kind]
        vector.update_from_model(driver=self._driver, driver_scaling=True)
        return vector.asarray().copy()

    def _write(self, x: np.ndarray) -> None:
        driver, vector = self._driver, self._driver._vectors["design_var"]
        vector.set_data(x, driver_scaling=True)
        driver.autoscaler.apply_design_var_unscaling(vector)
        # Round-off in the scaling must not take a variable across its bound.
        is_within = x == np.clip(x, *self._scaled_bounds)  # an option may have widened `bounds`
        values = vector.asarray()
        values = np.where(is_within, np.clip(values, *self._stated_bounds), values)
        vector.set_data(values, driver_scaling=False)
        driver._set_design_vars(driver_scaling=False)

    def _derivatives(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        values = self.run(x)
        if self._totals is None:
            totals = np.full((values.size, x.size), np.nan)
            if self._is_sound:
                with self._noting_failure(has_worked=self._is_sparse is not None):
                    self._fill(totals, x)
                if self.failure is not None:
                    self._x = None  # differences may have left the model anywhere
            self._totals = totals[0].copy(), self._stored(totals[1:])
        return self._totals

    def _fill(self, totals: np.ndarray, x: np.ndarray) -> None:
        driver, is_linear = self._driver, np.append(False, self.linear_rows)
        variables, is_first = list(driver._designvars), driver._total_jac is None
        # This order is OpenMDAO's: once it has the nonlinear rows' totals, it returns no others.
        if self._affine is None and is_linear.any():
            linear = [name for name, meta in driver._cons.items() if meta["linear"]]
            matrix = driver._compute_totals(linear, variables, "array").copy()
            if not np.isfinite(matrix).all():
                return
            self._affine = x.copy(), self._values[is_linear], matrix
        if is_first:
            driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
        responses = driver._get_ordered_nl_responses()
        totals[~is_linear] = driver._compute_totals(responses, variables, "array")
        if self._affine is not None:
            totals[is_linear] = self._affine[2]
        if is_first:
            self._check_for_zeros()

    def _check_for_zeros(self) -> None:
        """OpenMDAO's warning of responses and variables that have no derivatives."""
        options = self._driver.options
        behavior = options["singular_jac_behavior"]
        groups = self._model.system_iter(include_self=True, recurse=True, typ=Group)
        if behavior != "ignore" and not any(group._has_approx for group in groups):
            self._driver._total_jac.check_total_jac(
                behavior == "error", options["singular_jac_tol"]
            )

    def _stored(self, jacobian: np.ndarray) -> Any:
        """OpenMDAO's array is always dense. The pattern only grows, so that its ordering lasts."""
        if not np.isfinite(jacobian).all():
            return jacobian
        if self._is_sparse is None:
            self._is_sparse = bool(np.count_nonzero(jacobian) < SPARSE * jacobian.size)
        if not self._is_sparse:
            return jacobian
        is_entry = jacobian != 0
        self._pattern = is_entry if self._pattern is None else self._pattern | is_entry
        places = np.nonzero(self._pattern)
        return sparse.csr_array((jacobian[places], places), shape=jacobian.shape)
