"""The ``nojump`` command.

Each subcommand is a module with a one-line docstring, ``add_arguments(parser)`` and
``execute(arguments)``, which may return an exit status. It imports torch only inside ``execute``,
so that help comes at once.
"""

import argparse
import io
import re
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import __version__
from ..base.errors import InputError
from . import fit, init, run, sample

COMMANDS = {"init": init, "run": run, "sample": sample, "fit": fit}
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_NO_MEMORY = re.compile("out of memory|can't allocate memory")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand, and return the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the locale
    arguments = _parser().parse_args(argv)
    try:
        with _plain_messages():
            return COMMANDS[arguments.command].execute(arguments) or 0
    except InputError as error:
        _tell(f"error: {error}")
        return BAD_INPUT
    except OSError as error:
        _tell(
            f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}"
        )
        return FAILED
    except (MemoryError, RuntimeError) as error:
        # torch reports a failed allocation as a RuntimeError, on the CPU without a subclass.
        if isinstance(error, RuntimeError) and not _NO_MEMORY.search(str(error)):
            raise
        _tell("error: out of memory. Use fewer sites or times.")
        return FAILED
    except KeyboardInterrupt:
        _tell("interrupted.")
        return INTERRUPTED


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show warnings without their source line, and a full disk without a thread's traceback."""
    usual_hook = threading.excepthook

    def hook(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard's writing thread hands its error on to the main thread, which reports it.
        if not issubclass(failure.exc_type, OSError):
            usual_hook(failure)

    threading.excepthook = hook
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            yield
    finally:
        threading.excepthook = usual_hook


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
