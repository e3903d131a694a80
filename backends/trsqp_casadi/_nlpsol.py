"""The counterpart of `casadi.nlpsol`."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

import trsqp
import trsqp_ipopt
from trsqp_casadi._arguments import INPUTS, checked_limits, read_input, read_model
from trsqp_casadi._derivatives import Derivatives
from trsqp_casadi._options import Settings, read_options
from trsqp_casadi._problem import Problem, Vector
from trsqp_casadi._report import Names, listing, message, statistics


def nlpsol(
    name: str,
    nlp: Mapping[str, Any] | ca.Function,
    options: Mapping[str, Any] | trsqp.Options | None = None,
    *,
    row_name: Callable[[int], str] | None = None,
    variable_name: Callable[[int], str] | None = None,
) -> "NlpSolver":
    """Prepare a model's derivatives, as `casadi.nlpsol(name, "ipopt", nlp, options)` does.

    Args:
        name: The solver's name, for messages.
        nlp: SX or MX expressions under the keys "x", "p", "f" and "g", or a `Function` from
            (x, p) to (f, g).
        options: CasADi's and IPOPT's options, and the fields of `trsqp.Options`.
        row_name, variable_name: What messages call the entry of g or of x at an index.
    """
    model = read_model(nlp)
    names = Names(row_name or "g[{}]".format, variable_name or partial(_symbol, model))
    return NlpSolver(name, model, read_options(options), names)


def _symbol(model: ca.Function, i: int) -> str:
    return str(model.sx_in(0)[i]) if model.is_a("SXFunction") else f"x[{i}]"


class NlpSolver:
    """Made by `nlpsol`. Every call reuses its derivatives.

    Attributes:
        result: The `trsqp.Result` of the last call, even if Ctrl-C ended it; or None.
    """

    def __init__(self, name: str, model: ca.Function, settings: Settings, names: Names) -> None:
        if settings.discrete:
            raise ValueError(
                "trsqp solves continuous problems, but these variables are integer: "
                f"{listing(settings.discrete, names.variable)}. Fix or relax them."
            )
        self._name, self._settings, self._names = name, settings, names
        self._derivatives = found = Derivatives(
            model.expand() if settings.expands else model, settings
        )
        x, g = found.variables, ca.Sparsity.dense(found.row_count)
        self._inputs = dict(zip(INPUTS, (x, found.parameters, x, x, g, g, x, g), strict=True))
        self._stats: dict[str, Any] | None = None
        self.result: trsqp.Result | None = None

    def __call__(self, *ordered: Any, **named: Any) -> Any:
        """Solve from `x0`, with `p`, `lbx`, `ubx`, `lbg`, `ubg`, `lam_x0` and `lam_g0`.

        Returns:
            A dict of `DM`: "x", "f", "g", "lam_x", "lam_g" and "lam_p". If all eight inputs are
            given by position, a tuple in that order.
        """
        if not ordered:
            return self.call(named)
        if named or len(ordered) != len(INPUTS):
            raise TypeError(f"give the inputs by name, or all of {', '.join(INPUTS)} in order")
        return tuple(self.call(dict(zip(INPUTS, ordered, strict=True))).values())

    def call(self, inputs: Mapping[str, Any]) -> dict[str, ca.DM]:
        """The same, with the inputs in a dict."""
        wall, cpu, settings = time.perf_counter(), time.process_time(), self._settings
        if unknown := set(inputs) - set(INPUTS):
            raise TypeError(f"{unknown.pop()!r} is not an input; choose from {', '.join(INPUTS)}")
        given = {k: read_input(k, inputs.get(k), shape) for k, shape in self._inputs.items()}
        ipopt, names = settings.ipopt, self._names
        bounds = checked_limits(ipopt.bounds(given["lbx"], given["ubx"]), names.variable)
        rows = checked_limits(ipopt.constraint_bounds(given["lbg"], given["ubg"]), names.row)
        problem = Problem(self._derivatives, given["p"], bounds, rows)
        watcher = settings.iteration_callback

        def should_stop(reached: trsqp.Result) -> bool:
            assert watcher is not None
            return bool(watcher.call(list(self._outputs(reached, problem).values()))[0])

        try:
            with problem.interrupt:
                result, ending = trsqp_ipopt.solve(
                    problem,
                    given["x0"],
                    ipopt,
                    callback=None if watcher is None else should_stop,
                    warm_start=self._warm_start(given),
                )
        except KeyboardInterrupt as interrupt:
            if (reached := getattr(interrupt, "result", None)) is not None:
                self._keep(reached, trsqp_ipopt.ending(reached.status), problem)
            raise
        outputs = self._outputs(result, problem)
        stats = self._keep(result, ending, problem)
        stats["t_wall_total"] = time.perf_counter() - wall
        stats["t_proc_total"] = time.process_time() - cpu
        self._announce(result, stats)
        return outputs

    def _keep(
        self, result: trsqp.Result, ending: trsqp_ipopt.Ending, problem: Problem
    ) -> dict[str, Any]:
        stats = statistics(result, ending, problem)
        stats["message"] = message(result, problem, self._names)
        self.result, self._stats = result, stats
        return stats

    def name(self) -> str:
        """As given to `nlpsol`."""
        return self._name

    def stats(self) -> dict[str, Any]:
        """Of the last call, under the keys of CasADi's IPOPT, and with the solver's "message"."""
        if self._stats is None:
            raise RuntimeError(f"{self._name} has no stats before its first call")
        return dict(self._stats)

    def _warm_start(self, given: Mapping[str, Vector]) -> object:
        last, rows, bounds = self.result, given["lam_g0"], given["lam_x0"]
        if not (rows.any() or bounds.any()):
            return None
        if last is not None and np.allclose(rows, last.multipliers):
            return last
        return SimpleNamespace(multipliers=rows, bound_multipliers=bounds)

    def _outputs(self, result: trsqp.Result, problem: Problem) -> dict[str, ca.DM]:
        entries = {
            "x": (result.x, "x0"),
            "g": (result.constraints, "lbg"),
            "lam_x": (result.bound_multipliers, "x0"),
            "lam_g": (result.multipliers, "lbg"),
            "lam_p": (problem.parameter_multipliers(result.x, result.multipliers), "p"),
        }
        outputs = {
            name: ca.DM(self._inputs[like], values.tolist())
            for name, (values, like) in entries.items()
        }
        return {"x": outputs.pop("x"), "f": ca.DM(result.fun), **outputs}

    def _announce(self, result: trsqp.Result, stats: Mapping[str, Any]) -> None:
        settings = self._settings
        is_shown = settings.ipopt.options.verbose and stats["message"] == result.message
        if settings.ipopt.prints_message and not is_shown:
            print(stats["message"])
        if settings.prints_time:
            inside = sum(value for key, value in stats.items() if key.startswith("t_wall_nlp"))
            print(f"{self._name}: {stats['t_wall_total']:.3g} s, {inside:.3g} s in the functions")
        if settings.raises_on_failure and not result.success:
            raise RuntimeError(f"{self._name} failed, {stats['return_status']}: {stats['message']}")
