"""The ``nojump`` command.

Each subcommand is a module with a one-line docstring, ``add_arguments(parser)`` and
``execute(arguments)``. It imports torch only inside ``execute``, so that help comes at once.
"""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..base.errors import InputError
from . import init, run

COMMANDS = {"init": init, "run": run}
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            COMMANDS[arguments.command].execute(arguments)
    except InputError as error:
        _tell(f"error: {error}")
        return BAD_INPUT
    except OSError as error:
        _tell(
            f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
        )
        return FAILED
    except MemoryError:
        _tell("error: out of memory. Use fewer sites or times.")
        return FAILED
    except KeyboardInterrupt:
        _tell("interrupted.")
        return INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nojump",
        description="No-click probabilities and waiting times of monitored quantum chains.",
        epilog="To begin: nojump init, then nojump run model.toml",
    )
    parser.add_argument("--version", action="version", version=f"nojump {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _tell(message: str) -> None:
    print(f"nojump: {message}", file=sys.stderr)
