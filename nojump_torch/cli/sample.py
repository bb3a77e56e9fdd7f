"""Draw detector clicks from a model file, and write them as CSV."""

import argparse
import secrets

from ..base.errors import InputError
from .arguments import add_job_arguments, output_folder

FILE_NAME, RECORD_NAME = "clicks.csv", "clicks.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)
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

    # A slip in the file is reported before the wait for torch.
    document, out = read_document(arguments.file), output_folder(arguments)
    if (out / FILE_NAME).exists():
        raise InputError(f"{out / FILE_NAME} exists already. Give another --out, or delete it.")

    from ..clicks import sample_clicks
    from ..files.atomic import staged_folder
    from .builder import Builder
    from .model_file import build_model_file
    from .run_folder import write_record

    job = build_model_file(Builder(document, device=arguments.device))
    seed = secrets.randbelow(2**32) if arguments.seed is None else arguments.seed
    duration = job.times[-1].item() if arguments.duration is None else arguments.duration
    options = {"records": arguments.records, "seed": seed, "max_clicks": arguments.max_clicks}
    with staged_folder(out) as draft:
        records = sample_clicks(job.model, job.state, duration, **options)
        records.save(draft / FILE_NAME, labels=job.model.channels)
        write_record(draft / RECORD_NAME, "clicks", document, duration=duration, **options)
    print(f"{job.model!r}, seed {seed}: {records!r}")
    if job.model.statistics == "boson":
        print("Each record ends at its first click, after which bosons are not Gaussian.")
    print(f"Wrote {FILE_NAME} and {RECORD_NAME} to {out}")
