"""The figure of a fit."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..files.atomic import PathLike
from ..learning import FitResult
from ..learning.terms import Comparison
from .canvas import draw_legend, label_time_axis, panels, save_figure
from .curves import spread, to_numpy
from .names import plot_text

_COLUMNS, _MOST_PANELS, _MOST_CURVES, _MOST_TICKS = 3, 12, 8, 5


def plot_fit(result: FitResult, path: PathLike | None, figure: Figure | None) -> Figure:
    """A panel for each estimate, for each kind of curve, and for the loss."""
    names = list(result.estimates)[: _MOST_PANELS // 2]
    comparisons = result._comparisons[: _MOST_PANELS - len(names) - 1]
    count = len(names) + len(comparisons) + 1
    rows = math.ceil(count / _COLUMNS)
    figure, axes = panels(rows, math.ceil(count / rows), figure)
    for name in names:
        _draw_estimate(axes.pop(0), result, name)
    for comparison in comparisons:
        _draw_comparison(axes.pop(0), comparison)
    _draw_losses(axes.pop(0), to_numpy(result.losses))
    for spare in axes:
        spare.remove()
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_estimate(axes: Axes, result: FitResult, name: str) -> None:
    values, errors = (to_numpy(part[name]).ravel() for part in (result.estimates, result.errors))
    parts = {"real part": np.real, "imaginary part": np.imag} if np.iscomplexobj(values) else {}
    index = np.arange(len(values))
    for label, part in (parts or {"_": np.real}).items():
        is_open = np.isinf(part(errors))
        bars = np.nan_to_num(part(errors), posinf=0)
        axes.errorbar(index, part(values), bars, fmt="o", markersize=4, label=label)
        if is_open.any():
            axes.plot(index[is_open], part(values)[is_open], "rx", ms=9, label="undetermined")
    axes.set(ylabel=plot_text(name), xlabel="entry", xlim=(-0.5, len(values) - 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.ticklabel_format(axis="y", useOffset=False)
    if np.ptp(axes.get_ylim()) < 1e-6 * abs(values).max():  # a zoom would show only digits
        axes.set_ylim(*sorted(values[0].real * np.array([0.9, 1.1])))
    channels = [result.channels.get(f"{name}[{k}]", "") for k in index]
    if all(channels):
        shown = spread(len(channels), _MOST_TICKS)
        labels = [plot_text(channels[k]) for k in shown]
        axes.set_xticks(shown, labels, fontsize="small", usetex=False)
        axes.set_xlabel("channel")
    elif values.size == 1:
        axes.set(xticks=[], xlabel=f"{values[0]:.6g} ± {errors[0]:.2g}")
    if axes.get_legend_handles_labels()[0]:
        draw_legend(axes)


def _draw_comparison(axes: Axes, comparison: Comparison) -> None:
    title, times, measured, fitted = comparison
    shown = spread(len(measured), _MOST_CURVES)
    for row, color in zip(shown, colormaps["tab10"](range(len(shown))), strict=True):
        is_first = row == 0
        axes.plot(times, measured[row], ".", color=color, ms=3, label="data" if is_first else "_")
        axes.plot(times, fitted[row], color=color, linewidth=1, label="fit" if is_first else "_")
    axes.set_ylabel(title + f" ({len(shown)} of {len(measured)})" * (len(shown) < len(measured)))
    draw_legend(axes)
    label_time_axis(axes, times)


def _draw_losses(axes: Axes, losses: np.ndarray) -> None:
    if len(losses) > 1:
        axes.semilogy(losses[:-1] - losses[-1], "o-", markersize=4)
    axes.set(xlabel="iteration", ylabel="loss above its last value")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
