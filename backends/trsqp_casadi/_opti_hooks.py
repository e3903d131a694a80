"""What an `Opti` keeps for CasADi's own solvers, and has no way to read or to set."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

MARK = "trsqp"  # a key of the model's result, which a solve by CasADi does not leave there


def store(opti: ca.Opti, x: np.ndarray, multipliers: np.ndarray, stats: dict[str, Any]) -> None:
    """Put a point where `opti.value` and `opti.debug` find it."""
    model = ca.OptiAdvanced(opti)  # the same model, where opti.advanced is a copy
    # Opti takes an answer in the units of its set_linear_scale.
    scale, offset, row_scale = (
        part.full().ravel()
        for part in (model.x_linear_scale, model.x_linear_scale_offset, model.g_linear_scale)
    )
    duals = multipliers * row_scale / model.f_linear_scale
    model.res({"x": ca.DM((x - offset) / scale), "lam_g": ca.DM(duals), MARK: ca.DM(1)})
    attach_stats(opti, stats)


def attach_stats(opti: ca.Opti, stats: dict[str, Any]) -> None:
    """CasADi would ask a solver of its own for them, so this object's methods are shadowed."""
    solved = _Solved(opti, stats)
    vars(opti).update(
        stats=solved.stats,
        return_status=solved.return_status,
        _debug=solved.snapshot,  # behind the properties debug and advanced
        _advanced=solved.snapshot,
    )


class _Solved(ca.OptiAdvanced):
    """A view of a model that trsqp has solved. Once CasADi has solved it again, CasADi answers."""

    def __init__(self, opti: ca.Opti, stats: dict[str, Any]) -> None:
        super().__init__(opti)
        self._stats = stats

    def snapshot(self) -> "_Solved":
        return _Solved(self.copy(), self._stats)

    def stats(self) -> dict[str, Any]:
        return dict(self._stats) if MARK in self.res() else super().stats()

    def return_status(self) -> str:
        return self.stats()["return_status"]

    def show_infeasibilities(self, tol: float = 0.0, options: Any = None) -> None:
        if MARK not in self.res():
            super().show_infeasibilities(tol, *([options] if options else []))
            return
        lower, g, upper = (np.atleast_1d(self.value(part)) for part in (self.lbg, self.g, self.ubg))
        violations = np.maximum(lower - g, g - upper)
        print(f"Violated constraints (tol {tol:g}), in order of declaration:")
        for i in np.flatnonzero(~(violations < tol)).tolist():
            print(f"------- i = {i}/{g.size} ------")
            print(f"{lower[i]:g} <= {g[i]:g} <= {upper[i]:g} (viol {violations[i]:g})")
            print(self.g_describe(i, *([options] if options else [])))


def callback_of(opti: ca.Opti) -> Callable[[int], object] | None:
    """What `opti.callback` was given."""
    if "callback_class" not in vars(opti):
        vars(opti)["callback_class"] = _CallbackSetter(opti)
    callback = vars(opti)["callback_class"].current
    return None if callback is None else callback.call


class _CallbackSetter:
    """`Opti.callback_class` with a memory: `opti.callback()` withdraws one and leaves no trace."""

    def __init__(self, opti: ca.Opti) -> None:
        self._model, self.current = ca.OptiAdvanced(opti), getattr(opti, "_cb", None)

    def __call__(self, *callback: ca.OptiCallback) -> None:
        self._model.callback_class(*callback)
        self.current = callback[0] if callback else None


def ipopt_options_of(opti: ca.Opti) -> dict[str, Any] | None:
    """IPOPT's options from an earlier `opti.solver(...)`, or None if that chose another solver.

    They can be read only from the serialised form of a solver that was made with them.
    """
    trivial = opti.copy()  # it keeps the choice of solver
    trivial.subject_to()
    trivial.minimize(trivial.variable() ** 2)
    try:
        solver = trivial.to_function("trivial", [], [trivial.f]).find_function("solver")
    except RuntimeError as error:
        if "must call 'solver'" in str(error):
            return {}
        raise RuntimeError(
            "trsqp cannot read this model's options; call opti.solver(...) inside replace_ipopt()"
        ) from error
    if solver.class_name() != "IpoptInterface":
        return None
    labelled = {"debug": True}
    empty = ca.StringSerializer(labelled)
    empty.pack({})
    header = empty.encode().rpartition(_encoded("DJ"))[0]  # all before a dict and its length
    entries = solver.serialize(labelled).split(_encoded("IpoptInterface::opts"))[1]
    return {"ipopt": ca.StringDeserializer(header + entries).unpack()}


def _encoded(text: str) -> str:
    """CasADi writes a byte as two letters, the low half first."""
    return "".join(
        chr(ord("a") + half) for byte in text.encode() for half in (byte % 16, byte // 16)
    )
