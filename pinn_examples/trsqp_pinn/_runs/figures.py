"""Pictures. They use no pyplot, so they need no screen and touch no global state."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from trsqp_pinn._training.progress import TRAINING
from trsqp_pinn._training.trainer import Training
from trsqp_pinn._training.verdict import ACCEPTABLE

PANEL = (3.9, 3.3)  # inches
PIXELS = 500  # along one axis of a panel, at least
SLICES = (0.1, 0.5, 0.9)  # of a third axis
MOST_ELONGATED = 8  # a box of two spatial axes that is thinner is stretched to fill its panel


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
    training: Training,
    *,
    is_shape: bool = False,
) -> Figure:
    """For each field its prediction, reference and error, and below them how the training went.

    With three axes, each of those is a row of slices. Further axes are cut in the middle.
    """
    for name in list(axes)[:2:-1]:
        middle = len(axes[name]) // 2
        title += f", {name} = {axes[name][middle]:.3g}"
        predicted = predicted[:, middle]
        reference = None if reference is None else reference[:, middle]
    views = [
        view
        for k, name in enumerate(fields)
        for view in _views(name, predicted[k], None if reference is None else reference[k])
    ]
    if len(axes) > 2:
        views = [cut for view in views for cut in _slices(view, *list(axes.items())[2])]
    columns = 3 if len(views) > 2 else 2
    rows = -(-len(views) // columns)
    figure = Figure(
        (PANEL[0] * columns, PANEL[1] * (rows + 1) + 0.3), dpi=100, layout="constrained"
    )
    figure.suptitle(f"{title}: {training.status}")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=[rows, 1])[:, 0]
    for index, view in enumerate(views):
        panel = top.add_subplot(rows, min(columns, len(views)), index + 1)
        _draw_field(panel, view, dict(list(axes.items())[:2]), is_shape)
    below = bottom.subplots(1, 1 + bool(training.residuals), squeeze=False)[0]
    _draw_convergence(below[0], training)
    if training.residuals:
        _draw_residuals(below[1], training.residuals)
    return figure


class View(NamedTuple):
    title: str
    values: np.ndarray
    colours: Mapping[str, Any]


def _views(name: str, predicted: np.ndarray, reference: np.ndarray | None) -> list[View]:
    shown = predicted if reference is None else reference
    colours = {"vmin": np.nanmin(shown), "vmax": np.nanmax(shown)}
    views = [View(f"predicted {name}", predicted, colours)]
    if reference is not None:
        size = np.nanmax(abs(error := predicted - reference))
        views.append(View(f"reference {name}", reference, colours))
        views.append(View("error", error, {"cmap": "RdBu_r", "vmin": -size, "vmax": size}))
    return views


def _slices(view: View, name: str, along: np.ndarray) -> list[View]:
    places = [round(share * (len(along) - 1)) for share in SLICES]
    return [
        View(f"{view.title}, {name} = {along[k]:.3g}", view.values[k], view.colours) for k in places
    ]


def _draw_field(panel: Axes, view: View, axes: Mapping[str, np.ndarray], is_shape: bool) -> None:
    title, values, colours = view
    if len(axes) == 1:
        [(name, along)] = axes.items()
        panel.plot(along, values)
        panel.set(title=title, xlabel=name)
        return
    (right, across), (top, up) = axes.items()
    if top == "t":  # time runs to the right, as in the paper
        (top, up), (right, across), values = *axes.items(), values.T
    thinned = values[:: max(1, len(up) // PIXELS), :: max(1, len(across) // PIXELS)]
    extent, elongation = (across[0], across[-1], up[0], up[-1]), np.ptp(across) / np.ptp(up)
    is_plane = set(axes) <= set("xyzr") and 1 / MOST_ELONGATED <= elongation <= MOST_ELONGATED
    aspect: Any = "equal" if is_shape or is_plane else "auto"
    image = panel.imshow(thinned, origin="lower", extent=extent, aspect=aspect, **colours)
    is_wide = aspect == "equal" and elongation > 1.5
    panel.figure.colorbar(image, ax=panel, location="bottom" if is_wide else "right")
    panel.set(title=title, xlabel=right, ylabel=top)


def _draw_convergence(panel: Axes, training: Training) -> None:
    history, residual = training.history, "worst relative" if training.residuals else "largest"
    seconds = [record.seconds for record in history]
    curves = {
        "violation": f"{residual} residual",
        "error": "relative error",
        "misfit": "RMS misfit",
    }
    for colour, (name, label) in enumerate(curves.items()):
        values = np.array([getattr(record, name) for record in history])
        if (values > 0).any():
            panel.semilogy(seconds, values, f"C{colour}", label=label, lw=1.2)
    if training.error_estimate > 0:
        panel.semilogy(seconds[-1], training.error_estimate, "k*", label="error estimate", ms=9)
        panel.axhline(ACCEPTABLE, color="0.4", ls=":", label="most for a success")
    if before := [record.seconds for record in history if record.phase != TRAINING]:
        panel.axvspan(0, before[-1], color="0.9", label="pretraining, warm-up")
    panel.set(title="convergence", xlabel="seconds")
    if panel.get_legend_handles_labels()[0]:
        panel.legend(fontsize="small")


def _draw_residuals(panel: Axes, residuals: Mapping[str, float]) -> None:
    """One that is exactly zero, such as an inactive inequality, is drawn at the round-off."""
    values = np.maximum(list(residuals.values()), np.finfo(float).eps)
    panel.semilogx(values, list(residuals), "o")
    panel.axvline(ACCEPTABLE, color="0.4", ls=":")
    panel.set(title="relative residuals at fresh points", ylim=(len(values) - 0.5, -0.5))
    panel.tick_params(axis="y", labelsize="small")
    panel.tick_params(axis="x", which="minor", labelbottom=False)
    panel.grid(axis="y", color="0.9")
