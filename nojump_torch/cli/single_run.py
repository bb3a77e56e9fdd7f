"""``nojump run`` for one model."""

import json
import shlex
import time
import warnings
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from ..base.errors import AccuracyWarning
from ..dynamics import Result
from ..files.atomic import staged_folder, write_text
from ..report import TensorBoardLogger
from ..report.curves import write_curves
from .builder import Builder
from .document import Document
from .model_file import build_model_file

FOLDER_VERSION = 1
EVENTS = "tensorboard"


def run_single(document: Document, out: Path, device: str) -> None:
    job = build_model_file(Builder(document, device=device))
    with staged_folder(out, supersedes=f"{EVENTS}/events.out.tfevents.*") as draft:
        began = time.perf_counter()
        with document.blame("solver"), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            result = job.solve()
        seconds = time.perf_counter() - began
        for warning in caught:
            warnings.showwarning(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        record = {
            "format": "nojump_torch",
            "kind": "run",
            "version": FOLDER_VERSION,
            "file": str(document.path),
            "settings": job.settings,
            "method": result.method,
            "device": str(job.model.device),
            "warnings": [str(warning.message) for warning in caught],
            "software": {"nojump_torch": __version__, "torch": str(torch.__version__)},
        }
        _write(draft, result, record)
    print(f"{job.model!r}, {len(result.times)} times: {result.method} solver, {seconds:.2f} s")
    print(_summary(result))
    print(f"Wrote curves.csv, result.npz, figure.png and settings.json to {out}")
    print(f"Browse with: tensorboard --logdir {shlex.quote(str(out))}")


def _write(folder: Path, result: Result, record: dict[str, Any]) -> None:
    result.save(folder / "result.npz")
    write_curves(folder / "curves.csv", result)
    write_text(folder / "settings.json", json.dumps(record, indent=2) + "\n")
    result.plot(folder / "figure.png")
    with TensorBoardLogger(folder / EVENTS) as logger:
        logger.log_result(result)
        logger.log_settings(record)


def _summary(result: Result) -> str:
    finals = {
        "ln P_no": result.log_p_no[-1],
        "P_no": result.p_no[-1],
        "click rate": result.click_rate[-1],
        "particles": result.occupations[-1].sum(),
    }
    lines = (f"  {name:<11}{value.item(): .12g}" for name, value in finals.items())
    return "\n".join([f"At t = {result.times[-1].item():g}:", *lines])
