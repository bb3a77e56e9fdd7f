"""An ensemble in TensorBoard. Means and bands are runs of their own, so that they share charts."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..base.errors import InputError
from ..ensemble import EnsembleResult
from .curves import spread
from .ensemble_curves import BAND, band, by_point, shown_points
from .names import file_names
from .steps import time_steps

if TYPE_CHECKING:
    from .logger import TensorBoardLogger

_CONVERGENCE = "ensemble convergence (step = samples)"
_BANDED = ("p_no", "log_p_no", "click_rate", "total_wtd")
# TensorBoard shows about 50 histograms of a tag.
_HISTOGRAMS, _HISTOGRAM_BINS, _HISTOGRAM_VALUES = 50, 30, 1000


def log_convergence(logger: TensorBoardLogger, result: EnsembleResult) -> None:
    folders = _point_folders(result)
    curves = {
        "log_p_no": result.log_p_no,
        "log_mean_p_no": result.log_mean_p_no,
        "error of log_p_no": result.error("log_p_no"),
        "effective_samples": result.effective_samples,
    }
    finals = {f"final {name}": values[..., -1] for name, values in curves.items()}
    if result.decay_rate is not None:
        finals["decay_rate"] = result.decay_rate
    for point, folder in folders.items():
        values = {
            f"{_CONVERGENCE}/{name}": by_point(result, x)[point] for name, x in finals.items()
        }
        run = logger._run(folder)
        run.log_scalars(values, step=result.samples)
        run.writer.flush()


def log_ensemble(logger: TensorBoardLogger, result: EnsembleResult) -> None:
    folders, times = _point_folders(result), result.times
    errors = {name: result.error(name) for name in _BANDED}
    means = {name: result.mean(name) for name in (*_BANDED, "total_occupation")}
    groups = {
        "curves": means,
        "ensemble statistics": {
            "log_mean_p_no": result.log_mean_p_no,
            "typical_p_no": result.typical_p_no,
            "effective_samples": result.effective_samples,
            "variance of log_p_no": result.variance("log_p_no"),
            **{f"error of {name}": values for name, values in errors.items()},
        },
        "observables": _real_parts(result.expectations),
        "wtd": dict(zip(result.channels, result.wtd.unbind(-1), strict=True)),
    }
    bands = {name: band(result, name) for name in _BANDED}
    # Evenly spaced quantiles stand in for the samples, which are gone.
    levels = np.linspace(0, 1, min(result.samples, _HISTOGRAM_VALUES))
    stand_ins = by_point(result, result.quantile("log_p_no", levels).movedim(0, -1))
    for point, folder in folders.items():
        run = logger._run(folder / "mean", replace=True)
        for group, named in groups.items():
            curves = {name: by_point(result, values)[point] for name, values in named.items()}
            run.log_curves(times, curves, group=group)
        _log_histograms(run, times.numpy(), stand_ins[point])
        for side, level in enumerate(BAND):
            run = logger._run(folder / f"quantile {level}", replace=True)
            run.log_curves(times, {name: bounds[side][point] for name, bounds in bands.items()})
    logger.log_figure("figures/overview", result.plot(), step=result.samples)


def _real_parts(curves: dict[str, Tensor]) -> dict[str, Tensor]:
    parts: dict[str, Tensor] = {}
    for name, x in curves.items():
        parts |= {f"Re {name}": x.real, f"Im {name}": x.imag} if x.is_complex() else {name: x}
    return parts


def _log_histograms(run: TensorBoardLogger, times: np.ndarray, log_p_no: np.ndarray) -> None:
    steps, rule = time_steps(times)
    # Where all samples agree, as at t = 0, the spike would dwarf every other histogram.
    varied = np.flatnonzero(np.ptp(log_p_no, axis=1) > 1e-12 * abs(log_p_no).max(1))
    for at in varied[spread(len(varied), _HISTOGRAMS)]:
        tag = f"histograms ({rule})/log_p_no"
        run.writer.add_histogram(tag, log_p_no[at], steps[at], bins=_HISTOGRAM_BINS)
    run.writer.flush()


def _point_folders(result: EnsembleResult) -> dict[int, Path]:
    if not isinstance(result, EnsembleResult):
        raise InputError(f"result must be an EnsembleResult, but it is a {type(result).__name__}.")
    points = shown_points(result)
    names = file_names(list(points.values())) if result.sweep else ["."]
    return dict(zip(points, map(Path, names), strict=True))
