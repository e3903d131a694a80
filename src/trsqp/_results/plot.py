"""The picture of a solve's convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from trsqp._results.record import Iteration

WIDE = 1e3  # a positive objective that spans this factor gets a logarithmic axis


def plot(history: Sequence[Iteration], axes: Sequence[Any] | None) -> Any:
    try:
        from matplotlib import pyplot, ticker
    except ModuleNotFoundError as error:
        raise ImportError("a plot needs Matplotlib: install the extra, trsqp[plot]") from error
    if not history:
        raise ValueError("this result has no history to plot")
    if axes is None:
        axes = pyplot.subplots(2, sharex=True, figsize=(7, 4.6), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise ValueError(f"axes is {axes!r}; give two, as from pyplot.subplots(2)")
    upper, lower = axes

    def column(name: str) -> np.ndarray:
        return np.array([getattr(record, name) for record in history])

    nit, fun, is_rejected = column("nit"), column("fun"), ~column("accepted")
    marker = "." if nit.size <= 100 else ""
    upper.plot(nit, fun, marker=marker, color="black")
    upper.set(ylabel="objective", yscale="log" if 0 < WIDE * fun.min() < fun.max() else "linear")
    if is_rejected.any():
        upper.plot(nit[is_rejected], fun[is_rejected], "x", color="C3", label="rejected step")
        upper.legend()
    for name, label in (("optimality", "optimality"), ("constr_violation", "violation")):
        if (values := column(name)).any():  # a zero has no place on a logarithmic axis
            lower.semilogy(nit, np.where(values > 0, values, np.nan), marker=marker, label=label)
    if (is_restoring := column("restoring")).any():
        style = {"color": "0.9", "step": "mid", "transform": lower.get_xaxis_transform()}
        lower.fill_between(nit, 0, 1, where=is_restoring, label="restoring", **style)
    if lower.has_data():
        lower.legend()
    lower.set(xlabel="iteration", ylabel="residual")
    lower.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return upper.figure
