"""What the output of ``nojump run`` shares between one model and an ensemble."""

import json
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from ..base.errors import AccuracyWarning
from ..files.atomic import write_text
from .document import Document

FOLDER_VERSION = 1
EVENTS, RESULT = "tensorboard", "result.npz"


@contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """A list that gets the messages of the block's warnings, which are shown when it ends."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield messages
    for warning in caught:
        messages.append(str(warning.message))
        warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)


def write_record(folder: Path, kind: str, document: Document, **facts: Any) -> dict[str, Any]:
    """Write ``settings.json``, and return what it holds."""
    record = {
        "format": "nojump_torch",
        "kind": kind,
        "version": FOLDER_VERSION,
        "file": str(document.path),
        "settings": document.settings.resolved(),
        **facts,
        "software": {"nojump_torch": __version__, "torch": str(torch.__version__)},
    }
    write_text(folder / "settings.json", json.dumps(record, indent=2) + "\n")
    return record


def print_outputs(out: Path, result_file: str) -> None:
    print(f"Wrote curves.csv, {result_file}, figure.png and settings.json to {out}")
    print(f"Browse with: tensorboard --logdir {shlex.quote(str(out))}")
