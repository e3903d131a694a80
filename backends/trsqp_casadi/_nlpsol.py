"""The counterpart of `casadi.nlpsol`."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, overload

import casadi as ca
import numpy as np

import trsqp
import trsqp_ipopt
from trsqp_casadi._arguments import INPUTS, checked_limits, read_input
from trsqp_casadi._derivatives import Derivatives
from trsqp_casadi._model import Expressions, read_model
from trsqp_casadi._options import Settings, read_options
from trsqp_casadi._problem import Limits, Problem, Vector
from trsqp_casadi._report import LazyNames, Names, listing, message, statistics
from trsqp_casadi._simple_bounds import SimpleBounds, SimpleRows

IN_ORDER = f"give the inputs by name, or all of {', '.join(INPUTS)} in order"
Watcher = Callable[[trsqp.Result], object]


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
        model = model.expand() if settings.expands else model
        expressions = Expressions.of(model, settings.given_derivatives.values())
        self._derivatives = found = Derivatives(expressions, settings)
        self._simple_rows = SimpleRows(expressions) if settings.detects_bounds else None
        x, g = found.variables, ca.Sparsity.dense(found.row_count)
        self._inputs = dict(zip(INPUTS, (x, found.parameters, x, x, g, g, x, g), strict=True))
        self._solved: trsqp.Result | None = None  # as the solver left it, for a warm start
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
        if named:
            raise TypeError(IN_ORDER)
        return tuple(self.call(ordered))

    @overload
    def call(self, inputs: Mapping[str, Any]) -> dict[str, ca.DM]: ...
    @overload
    def call(self, inputs: Sequence[Any]) -> list[ca.DM]: ...
    def call(self, inputs: Mapping[str, Any] | Sequence[Any]) -> Any:
        """The same, from a dict to a dict, or from a list of all the inputs to a list."""
        if isinstance(inputs, Mapping):
            return self._call(inputs, self._settings)
        if len(inputs) != len(INPUTS):
            raise TypeError(IN_ORDER)
        return list(self.call(dict(zip(INPUTS, inputs, strict=True))).values())

    def _call(
        self, inputs: Mapping[str, Any], settings: Settings, watcher: Watcher | None = None
    ) -> dict[str, ca.DM]:
        """The settings have the same `preparation` as those that the solver was made with."""
        wall, cpu = time.perf_counter(), time.process_time()
        ipopt, names = settings.ipopt, self._names
        if unknown := set(inputs) - set(INPUTS):
            raise TypeError(f"{unknown.pop()!r} is not an input; choose from {', '.join(INPUTS)}")
        given = {k: read_input(k, inputs.get(k), shape) for k, shape in self._inputs.items()}
        bounds = checked_limits(ipopt.bounds(given["lbx"], given["ubx"]), names.variable)
        rows = checked_limits(ipopt.constraint_bounds(given["lbg"], given["ubg"]), names.row)
        solve = partial(self._solve, given, settings, watcher)
        if self._simple_rows is None:
            result, problem = solve(bounds, rows)
        else:
            simple = SimpleBounds(self._simple_rows, given["p"], bounds, rows)
            result, problem = solve(simple.bounds, simple.constraint_bounds, simple)
            if result.success and not simple.hold_at(result):
                result, problem = solve(bounds, rows)
        outputs, stats = self._outputs(result, problem), self._stats
        assert stats is not None
        stats["t_wall_total"] = time.perf_counter() - wall
        stats["t_proc_total"] = time.process_time() - cpu
        self._announce(result, stats, settings)
        return outputs

    def _solve(
        self,
        given: Mapping[str, Vector],
        settings: Settings,
        watcher: Watcher | None,
        bounds: Limits,
        rows: Limits,
        simple: SimpleBounds | None = None,
    ) -> tuple[trsqp.Result, Problem]:
        names = self._names
        listed = LazyNames(names.variable, bounds[0].size), LazyNames(names.row, rows[0].size)
        problem = Problem(self._derivatives, listed, given["p"], bounds, rows)

        def keep(solved: trsqp.Result, ending: trsqp_ipopt.Ending | None = None) -> trsqp.Result:
            result = simple.restored(solved, settings.ipopt.sense) if simple else solved
            stats = statistics(result, ending or trsqp_ipopt.ending(result.status), problem)
            self._stats = stats | {"message": message(result, problem)}
            self._solved, self.result = solved, result
            return result

        def should_stop(reached: trsqp.Result) -> bool:
            if reached.nit % settings.callback_step:
                return False
            return self._asks_to_stop(keep(reached), problem, settings, watcher)

        is_watched = watcher is not None or settings.iteration_callback is not None
        guess = self._warm_start(given, simple) if settings.ipopt.starts_warm else None
        try:
            with problem.interrupt:
                solved, ending = trsqp_ipopt.solve(
                    problem,
                    given["x0"],
                    settings.ipopt,
                    callback=should_stop if is_watched else None,
                    warm_start=guess,
                )
        except KeyboardInterrupt as interrupt:
            if "result" in vars(interrupt):
                vars(interrupt)["result"] = keep(vars(interrupt)["result"])
            raise
        return keep(solved, ending), problem

    def _asks_to_stop(
        self, reached: trsqp.Result, problem: Problem, settings: Settings, watcher: Watcher | None
    ) -> bool:
        """As in CasADi, an error in a callback ends the solve, and is no more than a warning."""
        try:
            if watcher is not None:
                watcher(reached)
            if (callback := settings.iteration_callback) is None:
                return False
            outputs = enumerate(self._outputs(reached, problem).values())
            # It declares the inputs that it does not want as empty.
            wanted = [value if callback.nnz_in(i) else ca.DM() for i, value in outputs]
            return any(any(flag.nonzeros()) for flag in callback.call(wanted)[:1])
        except Exception as error:
            problem.interrupt.raise_if_pending()
            warnings.warn(f"the callback failed: {error!r}", stacklevel=1)
            return not settings.ignores_callback_errors

    def name(self) -> str:
        """As given to `nlpsol`."""
        return self._name

    def stats(self) -> dict[str, Any]:
        """Of the last call, under the keys of CasADi's IPOPT, and with the solver's "message"."""
        if self._stats is None:
            raise RuntimeError(f"{self._name} has no stats before its first call")
        return dict(self._stats)

    def _warm_start(self, given: Mapping[str, Vector], simple: SimpleBounds | None) -> object:
        last, rows, bounds = self.result, given["lam_g0"], given["lam_x0"]
        if not (rows.any() or bounds.any()):
            return None
        if (
            last is not None
            and np.allclose(rows, last.multipliers, atol=0)
            and (not bounds.any() or np.allclose(bounds, last.bound_multipliers, atol=0))
        ):
            return self._solved  # it has more to tell than its multipliers
        if simple is not None:
            rows, bounds = simple.moved(rows, bounds)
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

    def _announce(self, result: trsqp.Result, stats: Mapping[str, Any], settings: Settings) -> None:
        is_shown = settings.ipopt.options.verbose and stats["message"] == result.message
        if settings.ipopt.prints_message and not is_shown:
            print(stats["message"])
        if settings.prints_time:
            inside = sum(value for key, value in stats.items() if key.startswith("t_wall_nlp"))
            print(f"{self._name}: {stats['t_wall_total']:.3g} s, {inside:.3g} s in the functions")
        if settings.raises_on_failure and not result.success:
            raise RuntimeError(f"{self._name} failed, {stats['return_status']}: {stats['message']}")
