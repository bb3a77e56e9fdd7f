"""The arguments that the subcommands share."""

import argparse
from pathlib import Path


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    """Add FILE, --out and --device."""
    parser.add_argument("file", type=Path, metavar="FILE", help="a TOML model file")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the output folder (default: runs/NAME for NAME.toml)",
    )
    parser.add_argument(
        "--device", default="cpu", help="a torch device, such as cuda (default: cpu)"
    )


def output_folder(arguments: argparse.Namespace) -> Path:
    return (arguments.out or Path("runs") / arguments.file.stem).expanduser()
