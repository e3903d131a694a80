"""The driver: its options, the solve, and what it reports."""

from typing import Any

from openmdao.core import driver

import trsqp
from trsqp_openmdao._problem import ModelProblem
from trsqp_openmdao._solve import solve, solve_as_ipopt

SUPPORTED = (
    "optimization",
    "gradients",
    "equality_constraints",
    "inequality_constraints",
    "two_sided_constraints",
    "linear_constraints",
    "simultaneous_derivatives",
)
UNSUPPORTED = ("integer_design_vars", "distributed_design_vars")


class Driver(driver.Driver):
    """Optimises an OpenMDAO problem. It takes the options of `ScipyOptimizeDriver`.

    Attributes:
        opt_settings: Keywords of `trsqp.Options`, and IPOPT's options if `optimizer` is "IPOPT".
            They win over `maxiter` and `tol`.
        trsqp_result: The `trsqp.Result` of the latest run, in the driver's scaled variables.
        message: Why that run ended.
        fail: Whether it failed.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.supports.update(dict.fromkeys(SUPPORTED, True) | dict.fromkeys(UNSUPPORTED, False))
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.trsqp_result: trsqp.Result | None = None
        self.message, self.fail = "", False
        self._total_jac_format = "array"

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare(
            "optimizer",
            "trsqp",
            values=("trsqp", "SLSQP", "trust-constr", "IPOPT"),
            desc="The optimizer that the script was written for. trsqp runs in every case.",
        )
        declare("maxiter", trsqp.Options().max_iterations, lower=0, desc="Limit on iterations.")
        declare(
            "tol",
            None,
            lower=0,
            allow_none=True,
            desc="Above 1e-6 it loosens the termination test. Below, a solution is refined to it.",
        )
        declare("disp", True, types=(bool, int), desc="Print the message of a success too.")
        declare("print_results", True, types=(bool, str), desc="pyOptSparse's name for disp.")
        declare(
            "singular_jac_behavior",
            "warn",
            values=("error", "warn", "ignore"),
            desc="What to do about a row or column of zeros in the first Jacobian.",
        )
        declare("singular_jac_tol", 1e-16, desc="The largest entry that counts as zero there.")

    def _get_name(self) -> str:
        return "trsqp"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if sum(meta["global_size"] for meta in self._objs.values()) > 1:
            raise RuntimeError(
                f"{self.msginfo}: the objective must be one number, but it is {list(self._objs)}. "
                "Add up its parts, or make all but one of them constraints."
            )

    def run(self) -> bool:
        """Solves the problem, and leaves the model at the point found. True means a failure."""
        self.result.reset()
        self.iter_count, self.trsqp_result, self.message, self.fail = 0, None, "", True
        self._total_jac = self._total_jac_linear = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError("Problem has no design variables.")

        problem = ModelProblem(self)
        self.trsqp_result = result = self._solve(problem)
        problem.run(result.x)
        self.message, self.fail = result.message, not result.success
        if problem.failure is not None:
            self.message += f" The model's analysis failed: {problem.failure}"
        if curved := problem.falsely_linear(result.x):
            self.fail = True
            self.message = (
                f"{', '.join(curved[:5])}: declared with linear=True, but not linear. "
                "The solver had wrong derivatives; leave that argument out."
            )
        is_shown = self.fail or (self.options["disp"] and self.options["print_results"])
        if is_shown and self._problem().comm.rank == 0:
            print(f"Optimization {'FAILED' if self.fail else 'complete'}. {self.message}")
        return self.fail

    def _solve(self, problem: ModelProblem) -> trsqp.Result:
        limit, tol = self.options["maxiter"], self.options["tol"]
        if self.options["optimizer"] != "IPOPT":
            return solve(problem, {"maxiter": limit, "tol": tol} | self.opt_settings)
        defaults = {"max_iter": limit} | ({"tol": tol} if tol else {})
        return solve_as_ipopt(problem, defaults | self.opt_settings)
