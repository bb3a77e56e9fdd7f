"""Solve a model file, and write its curves, figure and TensorBoard log."""

import argparse

from .arguments import add_job_arguments, output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)


def execute(arguments: argparse.Namespace) -> None:
    from .document import read_document

    # A slip in the file is reported before the wait for torch.
    document = read_document(arguments.file)

    from .single_run import run_single

    run_single(document, output_folder(arguments), arguments.device)
