"""The overview figure of an ensemble."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..ensemble import EnsembleResult
from ..files.atomic import PathLike
from .canvas import AXIS_LABELS, draw_legend, draw_line, label_time_axis, panels, save_figure
from .ensemble_curves import BAND, band, by_point, shown_points
from .names import plot_text
from .plots import draw_occupations

_MOST_OBSERVABLES = 3


def plot_ensemble(
    result: EnsembleResult, path: PathLike | None = None, figure: Figure | None = None
) -> Figure:
    """P_no, ln P_no, β and the WTD with bands, the occupations, the sample size and observables."""
    observables = list(result.expectations)[:_MOST_OBSERVABLES]
    figure, axes = panels(3 if observables else 2, 3, figure)
    for spare in axes[6 + len(observables) :]:
        spare.remove()
    del axes[6 + len(observables) :]
    times, points = result.times.numpy(), shown_points(result)
    opacity = 0.2 / len(points) ** 0.5

    def lines(panel: Axes, values: Any, style: str = "-") -> None:
        for k, curve in enumerate(by_point(result, values)[list(points)]):
            draw_line(panel, times, curve, linestyle=style, color=f"C{k}")

    def bands(panel: Axes, low: np.ndarray, high: np.ndarray, alpha: float) -> None:
        for k, point in enumerate(points):
            panel.fill_between(times, low[point], high[point], color=f"C{k}", alpha=alpha, lw=0)

    for panel, (name, title) in zip(axes, AXIS_LABELS.items(), strict=False):
        mean, error = result.mean(name), result.error(name)
        lines(panel, mean, "--" if name == "log_p_no" else "-")
        low, high = band(result, name)
        bands(panel, low, high, opacity)
        bands(panel, by_point(result, mean - error), by_point(result, mean + error), 0.45)
        panel.set_ylabel(title)
    lines(axes[0], result.typical_p_no, "--")
    lines(axes[1], result.log_mean_p_no)
    _draw_key(axes[0], opacity)
    if result.sweep:
        handles = [Line2D([], [], color=f"C{k}") for k in range(len(points))]
        draw_legend(axes[1], handles, map(plot_text, points.values()))

    last = max(points)
    occupations = by_point(result, result.occupations)[last:]
    draw_occupations(axes[4], times, occupations, has_levels=result.few_level)
    axes[4].set_title(
        plot_text(f"mean at {points[last]}" if result.sweep else "mean"), size="medium"
    )
    lines(axes[5], result.effective_samples)
    axes[5].set(ylabel=r"effective samples of $P_\mathrm{no}$", yscale="log")
    axes[5].set_ylim(0.8, 2 * max(result.samples, 5))
    for panel, name in zip(axes[6:], observables, strict=True):
        mean = result.expectations[name]
        is_complex = mean.is_complex() and mean.imag.abs().max() > 1e-10 * mean.abs().max()
        lines(panel, mean.real)
        if is_complex:
            lines(panel, mean.imag, ":")
        panel.set_ylabel(f"mean {plot_text(name)}" + ", Im dotted" * bool(is_complex))
    for panel in axes:
        label_time_axis(panel, times)
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_key(axes: Axes, opacity: float) -> None:
    key = {
        "mean": Line2D([], [], color="0.2"),
        r"typical, $\exp\langle\ln P_\mathrm{no}\rangle$": Line2D([], [], color="0.2", ls="--"),
        "standard error": Patch(color="0.2", alpha=0.45, lw=0),
        f"{BAND[0]:.0%} to {BAND[1]:.0%} of samples": Patch(color="0.2", alpha=opacity, lw=0),
    }
    draw_legend(axes, key.values(), key.keys())
