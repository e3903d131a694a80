"""The counterpart of `Opti.solve`."""

import linecache
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import trsqp
from trsqp_casadi._model import read_model
from trsqp_casadi._nlpsol import NlpSolver
from trsqp_casadi._opti_hooks import attach_stats, callback_of, store
from trsqp_casadi._options import Settings, read_options
from trsqp_casadi._report import Names

REFUSED = {
    ca.OPTI_PSD: (
        "compares matrices, which Opti takes for a Psd (semidefinite) constraint. Perhaps you "
        "intended an element-wise inequality? Then the matrix must be flattened, with casadi.vec."
    ),
    ca.OPTI_UNKNOWN: "is a constraint of unknown type. Use ==, >= or <=.",
}


class OptiSolution:
    """The answer of `solve`, read as CasADi's `OptiSol` is. Later solves do not change it.

    Attributes:
        opti: A copy of the model that holds this answer.
        result: The `trsqp.Result`.
    """

    def __init__(self, opti: ca.Opti, result: trsqp.Result, stats: dict[str, Any]) -> None:
        self.opti, self.result, self._stats = opti, result, stats
        attach_stats(opti, stats)

    def value(self, expression: Any, values: Any = ()) -> Any:
        """An expression of the variables, parameters and duals. `values` overrides some of them."""
        return self.opti.value(expression, list(values))

    def value_variables(self) -> list[ca.MX]:
        """The variables' values, in the form that `Opti.set_initial` takes."""
        return self.opti.value_variables()

    def value_parameters(self) -> list[ca.MX]:
        """The parameters' values, in the form that `Opti.set_value` takes."""
        return self.opti.value_parameters()

    def report(self) -> str:
        """As `trsqp.Result.report`. Each part goes by the line of code that made it."""
        return self.result.report()

    def stats(self) -> dict[str, Any]:
        """As `NlpSolver.stats`."""
        return dict(self._stats)


def solve(opti: ca.Opti, options: Mapping[str, Any] | trsqp.Options | None = None) -> OptiSolution:
    """Solve an `Opti` model in place of `opti.solve()`. It needs no `opti.solver(...)`.

    The derivatives are kept for as long as only parameters and initial values change.

    Args:
        opti: The model. Afterwards, and in its `callback`, `opti.value` and `opti.debug` read
            the point reached.
        options: As for `nlpsol`.

    Raises:
        RuntimeError: If the solve fails, unless the option "error_on_fail" is False.
    """
    if not isinstance(opti, ca.Opti):
        raise TypeError(f"opti is {opti!r}; it must be a casadi.Opti. For a dict, use nlpsol.")
    return solve_with(opti, read_options(options, raises_on_failure=True))


def solve_with(opti: ca.Opti, settings: Settings) -> OptiSolution:
    model = ca.OptiAdvanced(opti)  # the same model, where opti.advanced is a copy
    if model.problem_dirty():
        model.bake()
    parts = [model.f, *model.constraints()]
    metas = map(model.get_meta, model.active_symvar(ca.OPTI_VAR))
    integers = [i for m in metas if m.domain != ca.OPTI_DOMAIN_REAL for i in range(m.start, m.stop)]
    shows_lam_p = (
        settings.needs_lam_p and settings.iteration_callback is not None
    )  # nothing else can
    settings = replace(settings, discrete=integers or settings.discrete, needs_lam_p=shows_lam_p)
    key = [hash(part) for part in parts], settings.preparation
    setup = getattr(opti, "_trsqp_setup", None)
    if setup is None or setup.key != key:
        setup = vars(opti)["_trsqp_setup"] = _Setup.of(model, settings, key, parts)
    solver, known = setup.solver, np.atleast_1d(model.value(setup.inputs, model.initial()))
    inputs = dict(
        zip(("x0", "lam_g0", "lbg", "ubg", "p"), np.split(known, setup.ends), strict=True)
    )
    before, callback = solver.result, callback_of(opti)

    def watch(reached: trsqp.Result) -> None:
        assert callback is not None
        store(opti, reached.x, reached.multipliers, solver.stats())
        callback(reached.nit // settings.callback_step)

    try:
        solver._call(inputs, settings, None if callback is None else watch)
    finally:
        if solver.result is not None and solver.result is not before:
            store(opti, solver.result.x, solver.result.multipliers, solver.stats())
    assert solver.result is not None
    return OptiSolution(model.copy(), solver.result, solver.stats())


def _require_rows(model: ca.OptiAdvanced) -> None:
    """Opti accepts these constraints, and leaves it to the solve to refuse them."""
    for constraint in model.constraints():
        meta = model.get_meta_con(constraint)
        if advice := REFUSED.get(meta.type):
            raise RuntimeError(f"{_name(constraint, None, model.get_meta_con)} {advice}")


@dataclass(frozen=True)
class _Setup:
    key: Any
    parts: list[ca.MX]  # a hash is an address, and stands for an expression only while that lives
    solver: NlpSolver
    inputs: ca.MX  # x0, lam_g0, lbg, ubg and p in one, since each evaluation has a fixed cost
    ends: np.ndarray

    @classmethod
    def of(cls, model: ca.OptiAdvanced, settings: Settings, key: Any, parts: Any) -> "_Setup":
        _require_rows(model)

        def row(i: int) -> str:
            return _name(model.g_lookup(i), i, model.get_meta_con)

        def variable(i: int) -> str:
            return _name(model.x_lookup(i), i, model.get_meta)

        nlp = read_model({"x": model.x, "p": model.p, "f": model.f, "g": model.g})
        solver = NlpSolver("trsqp", nlp, settings, Names(row, variable))
        inputs = [model.x, model.lam_g, model.lbg, model.ubg, model.p]
        ends = np.cumsum([part.numel() for part in inputs[:-1]])
        return cls(key, parts, solver, ca.densify(ca.veccat(*inputs)), ends)


def _name(part: ca.MX, index: int | None, meta_of: Any) -> str:
    """Opti's parts have no names, but it records the line that made each."""
    meta = meta_of(part)
    entry = f"[{index - meta.start}]" if index is not None and meta.stop - meta.start > 1 else ""
    frames = meta.extra.get("stacktrace") or [{}]
    frame = frames[0] if isinstance(frames, list) else frames
    if "file" not in frame:
        return f"{part}{entry}"
    code = linecache.getline(frame["file"], frame["line"]).strip() or str(part)
    return f"`{textwrap.shorten(code, 80)}`{entry} at {Path(frame['file']).name}:{frame['line']}"
