"""An ensemble's statistics as NumPy curves with one sweep axis, and as ``curves.csv``."""

import numpy as np
from torch import Tensor

from ..ensemble import EnsembleResult
from ..ensemble.members import sweep_labels
from ..files.atomic import PathLike
from ..files.csv_writer import write_csv
from .curves import MOST_MEMBERS, WTD_PREFIX, spread

BAND = (0.05, 0.95)


def by_point(result: EnsembleResult, values: Tensor) -> np.ndarray:
    """`values`, whose leading axes are the sweep's, with one axis of points in their place."""
    return values.reshape(result.counts.numel(), *values.shape[len(result.sweep) :]).numpy()


def band(result: EnsembleResult, name: str) -> list[np.ndarray]:
    """The lower and the upper quantile, by point."""
    return [by_point(result, bound) for bound in result.quantile(name, BAND)]


def shown_points(result: EnsembleResult) -> dict[int, str]:
    """The labels of as many points of the sweep as can be told apart, evenly spread."""
    labels = sweep_labels(result.sweep)
    return {point: labels[point] for point in spread(len(labels), MOST_MEMBERS)}


def write_ensemble_curves(path: PathLike, result: EnsembleResult) -> None:
    """The columns of a single run, then the statistics and the sweep. Points follow each other."""
    shape = result.log_p_no.shape
    labels = [WTD_PREFIX + channel for channel in result.channels]
    columns = {"t": result.times.expand(shape), "log_p_no": result.log_p_no, "p_no": result.p_no}
    columns |= dict(zip(labels, result.wtd.unbind(-1), strict=True))
    columns |= {
        "log_mean_p_no": result.log_mean_p_no,
        "effective_samples": result.effective_samples,
        "variance_log_p_no": result.variance("log_p_no"),
    }
    for level, bound in zip(BAND, result.quantile("log_p_no", BAND), strict=True):
        columns[f"q{100 * level:02.0f}_log_p_no"] = bound
    columns |= {f"{name}_error": result.error(name) for name in ("log_p_no", "p_no")}
    errors = zip(labels, result.error("wtd").unbind(-1), strict=True)
    columns |= {f"{label}_error": values for label, values in errors}
    table = {name: values.numpy().ravel() for name, values in columns.items()}
    for (name, values), index in zip(result.sweep.items(), np.indices(shape), strict=False):
        is_number = values.ndim == 1 and not values.is_complex()
        table[f"sweep_{name}"] = (values.numpy()[index] if is_number else index).ravel()
    write_csv(path, list(table), (row.tolist() for row in np.column_stack(list(table.values()))))
