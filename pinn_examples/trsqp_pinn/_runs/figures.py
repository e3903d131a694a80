"""Pictures. They use no pyplot, so they need no screen and touch no global state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from trsqp_pinn._training.progress import TRAINING, Record

PANEL = (3.9, 3.3)  # inches
PIXELS = 500  # along one axis of a panel, at least
CURVES = {"error": "relative error", "misfit": "RMS misfit", "violation": "largest residual"}


def panels(rows: int, columns: int, title: str = "") -> tuple[Figure, np.ndarray]:
    size = (PANEL[0] * columns, PANEL[1] * rows + 0.3)
    figure = Figure(size, dpi=100, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_run(
    title: str,
    axes: Mapping[str, np.ndarray],
    fields: Sequence[str],
    predicted: np.ndarray,
    reference: np.ndarray | None,
    history: Sequence[Record],
) -> Figure:
    """For each field its prediction, reference and error, and beside them the convergence."""
    for name in list(axes)[:1:-1]:  # beyond two axes, a slice through the middle
        middle = len(axes[name]) // 2
        title += f", {name} = {axes[name][middle]:.3g}"
        predicted = predicted[:, middle]
        reference = None if reference is None else reference[:, middle]
    shown = dict(list(axes.items())[:2])
    figure, grid = panels(len(fields), 2 if reference is None else 4, title)
    for index, (row, name) in enumerate(zip(grid, fields, strict=True)):
        scale = Normalize()  # the first field that is drawn sets it
        if reference is not None:
            _draw_field(row[1], f"reference {name}", shown, reference[index], norm=scale)
            error = predicted[index] - reference[index]
            size = np.nanmax(np.abs(error))
            _draw_field(row[2], "error", shown, error, cmap="RdBu_r", vmin=-size, vmax=size)
        _draw_field(row[0], f"predicted {name}", shown, predicted[index], norm=scale)
        row[-1].set_visible(index == 0)
    _draw_convergence(grid[0, -1], history)
    return figure


def _draw_field(
    panel: Axes, title: str, axes: Mapping[str, np.ndarray], values: np.ndarray, **colours: Any
) -> None:
    if len(axes) == 1:
        [(name, along)] = axes.items()
        panel.plot(along, values)
        panel.set(title=title, xlabel=name)
        return
    (right, across), (top, up) = axes.items()
    if top == "t":  # time runs to the right, as in the paper
        (top, up), (right, across), values = *axes.items(), values.T
    thinned = values[:: max(1, len(up) // PIXELS), :: max(1, len(across) // PIXELS)]
    extent = (across[0], across[-1], up[0], up[-1])
    image = panel.imshow(thinned, origin="lower", extent=extent, aspect="auto", **colours)
    panel.figure.colorbar(image, ax=panel)
    panel.set(title=title, xlabel=right, ylabel=top)


def _draw_convergence(panel: Axes, history: Sequence[Record]) -> None:
    seconds = [record.seconds for record in history]
    for name, label in CURVES.items():
        values = np.array([getattr(record, name) for record in history])
        if (values > 0).any():
            faint = name == "violation"
            panel.semilogy(seconds, values, label=label, lw=0.8 if faint else 1.5, zorder=3 - faint)
    if before := [record.seconds for record in history if record.phase != TRAINING]:
        panel.axvspan(0, before[-1], color="0.9", label="pretraining, warm-up")
    panel.set(title="convergence", xlabel="seconds")
    if panel.get_legend_handles_labels()[0]:
        panel.figure.legend(fontsize="small", loc="outside lower right", ncols=len(CURVES) + 1)
