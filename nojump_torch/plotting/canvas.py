"""Figures made without pyplot, and helpers that all panels share."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imread

from ..base.errors import InputError
from ..files.atomic import PathLike, atomic_write

PANEL_INCHES = (4.2, 3.1)
AXIS_LABELS = {
    "p_no": r"$P_\mathrm{no}$",
    "log_p_no": r"$\ln P_\mathrm{no}$",
    "click_rate": r"click rate $\beta$",
    "total_wtd": "WTD, all channels",
}


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def panels(rows: int, columns: int, figure: Figure | None = None) -> tuple[Figure, list[Axes]]:
    """A grid of axes, row by row, on a new figure or on the caller's."""
    if figure is None:
        width, height = PANEL_INCHES
        figure = NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
        FigureCanvasAgg(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def png_bytes(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png")
    return stream.getvalue()


def pixels(figure: Figure) -> np.ndarray:
    """The figure as RGBA values in [0, 1], of shape (height, width, 4)."""
    return imread(io.BytesIO(png_bytes(figure)))


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    """The figure, once it is saved to ``path`` (if any) in the format that the suffix names."""
    if path is None:
        return figure
    suffix = Path(path).suffix.lower().removeprefix(".") or "png"
    if suffix not in figure.canvas.get_supported_filetypes():
        raise InputError(f"Cannot save a figure as {path}. End its name in .png, .pdf or .svg.")
    with atomic_write(path) as stream:
        figure.savefig(stream, format=suffix, dpi=130)
    return figure


def draw_line(axes: Axes, times: np.ndarray, values: np.ndarray, **style: object) -> None:
    """Draw curves of shape (T[, ·]). A short grid gets markers, so that a single point shows."""
    for line in axes.plot(times, values, marker="o" if len(times) < 10 else None, markersize=4):
        line.set(**style)


def draw_legend(axes: Axes, *handles_and_labels: Any) -> None:
    """Draw a legend that takes no room from the panels, and whose names skip TeX."""
    legend = axes.legend(*handles_and_labels, fontsize="small", frameon=False)
    legend.set_in_layout(False)
    for text in legend.get_texts():
        text.set_usetex(False)


def label_time_axis(axes: Axes, times: np.ndarray) -> None:
    """Name the axis, and make it logarithmic if the grid is."""
    axes.set_xlabel("$t$")
    positive = times[times > 0]
    if len(positive) > 2 and np.median(positive) < 0.2 * positive[-1]:
        axes.set_xscale("log", nonpositive="mask")
    axes.margins(x=0 if len(times) > 1 else None)
