"""The overview figure of an ensemble."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..files.atomic import PathLike
from .canvas import AXIS_LABELS, draw_legend, draw_line, label_time_axis, panels, save_figure
from .curves import BAND, EnsembleCurves
from .labels import plot_text
from .result import draw_occupations

_MOST_OBSERVABLES = 3


def plot_ensemble(curves: EnsembleCurves, path: PathLike | None, figure: Figure | None) -> Figure:
    """P_no, ln P_no, β and the WTD with bands, the occupations, the sample size and observables."""
    observables = list(curves.expectations)[:_MOST_OBSERVABLES]
    figure, axes = panels(3 if observables else 2, 3, figure)
    for spare in axes[6 + len(observables) :]:
        spare.remove()
    del axes[6 + len(observables) :]
    times, values, labels = curves.times, curves.values, curves.labels
    opacity = 0.2 / len(labels) ** 0.5

    def lines(panel: Axes, rows: np.ndarray, style: str = "-") -> None:
        for k, curve in enumerate(rows):
            draw_line(panel, times, curve, linestyle=style, color=f"C{k}")

    for panel, (name, title) in zip(axes, AXIS_LABELS.items(), strict=False):
        mean, error = values[name], curves.errors[name]
        lines(panel, mean, "--" if name == "log_p_no" else "-")
        bands = (curves.bands[name], opacity), ([mean - error, mean + error], 0.45)
        for (low, high), alpha in bands:
            for k in range(len(labels)):
                panel.fill_between(times, low[k], high[k], color=f"C{k}", alpha=alpha, lw=0)
        panel.set_ylabel(title)
    lines(axes[0], values["typical_p_no"], "--")
    lines(axes[1], values["log_mean_p_no"])
    _draw_key(axes[0], opacity)
    if any(labels):
        handles = [Line2D([], [], color=f"C{k}") for k in range(len(labels))]
        draw_legend(axes[1], handles, map(plot_text, labels))

    draw_occupations(axes[4], times, values["occupations"][-1:], curves.has_levels)
    axes[4].set_title(plot_text(f"mean at {labels[-1]}" if any(labels) else "mean"), size="medium")
    lines(axes[5], values["effective_samples"])
    axes[5].set(ylabel=r"effective samples of $P_\mathrm{no}$", yscale="log")
    axes[5].set_ylim(0.8, 2 * max(curves.samples, 5))
    for panel, name in zip(axes[6:], observables, strict=True):
        mean = curves.expectations[name]
        is_complex = abs(mean.imag).max() > 1e-10 * abs(mean).max()
        lines(panel, mean.real)
        if is_complex:
            lines(panel, mean.imag, ":")
        panel.set_ylabel(f"mean {plot_text(name)}" + ", Im dotted" * bool(is_complex))
    for panel in axes:
        label_time_axis(panel, times)
    return save_figure(figure, path)


def _draw_key(axes: Axes, opacity: float) -> None:
    key = {
        "mean": Line2D([], [], color="0.2"),
        r"typical, $\exp\langle\ln P_\mathrm{no}\rangle$": Line2D([], [], color="0.2", ls="--"),
        "standard error": Patch(color="0.2", alpha=0.45, lw=0),
        f"{BAND[0]:.0%} to {BAND[1]:.0%} of samples": Patch(color="0.2", alpha=opacity, lw=0),
    }
    draw_legend(axes, key.values(), key.keys())
