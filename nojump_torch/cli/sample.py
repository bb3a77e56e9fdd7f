"""Draw detector clicks from a model file, and write them as CSV."""

import argparse
import secrets

from ..base.errors import InputError
from .arguments import add_common_arguments, output_folder

FILE_NAME, SETTINGS_NAME = "clicks.csv", "clicks.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common_arguments(parser)
    parser.add_argument(
        "--records", type=int, default=100, metavar="R", help="how many records (default: 100)"
    )
    parser.add_argument(
        "--duration",
        type=float,
        metavar="T",
        help="how long each record lasts (default: the file's last time)",
    )
    parser.add_argument(
        "--seed", type=int, help="repeats an earlier draw (default: a new one, which is stored)"
    )
    parser.add_argument(
        "--max-clicks", type=int, metavar="N", help="end each record at its Nth click"
    )


def execute(arguments: argparse.Namespace) -> None:
    from .document import read_document

    document, out = read_document(arguments.file), output_folder(arguments)
    if (out / FILE_NAME).exists():
        raise InputError(f"{out / FILE_NAME} exists already. Give another --out, or delete it.")

    from ..clicks import sample_clicks
    from ..files.atomic import staged_folder
    from .builder import Builder
    from .model_file import build_model_file
    from .run_folder import write_settings

    loaded = build_model_file(Builder(document, device=arguments.device))
    seed = secrets.randbelow(2**32) if arguments.seed is None else arguments.seed
    duration = loaded.times[-1].item() if arguments.duration is None else arguments.duration
    options = {"records": arguments.records, "seed": seed, "max_clicks": arguments.max_clicks}
    with staged_folder(out) as staging:
        records = sample_clicks(loaded.model, loaded.state, duration, **options)
        records.save(staging / FILE_NAME, labels=loaded.model.channels)
        write_settings(staging / SETTINGS_NAME, "clicks", document, duration=duration, **options)
    print(f"{loaded.model!r}, seed {seed}: {records!r}")
    if loaded.model.statistics == "boson":
        print("Each record ends at its first click, after which bosons are not Gaussian.")
    print(f"Wrote {FILE_NAME} and {SETTINGS_NAME} to {out}")
