"""Replace a file in one step, so that a full disk or Ctrl-C leaves the earlier one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..base.errors import InputError

PathLike = str | os.PathLike[str]
# The names of temporary files, which a killed process may leave behind.
TEMPORARY_GLOB = ".*.partial"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary stream that becomes ``path`` only if the block ends without an error.

    Missing folders are made. A symbolic link is followed, not replaced.
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(_temporary_name())
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.errno is not None and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Replace ``path`` atomically with ``text`` in UTF-8."""
    with atomic_write(path) as stream:
        stream.write(text.encode())


@contextmanager
def staged_folder(path: PathLike, *, supersedes: str | None = None) -> Iterator[Path]:
    """A temporary folder, whose files move into ``path`` only once all of them are written.

    Earlier files that match the glob ``supersedes`` are then removed. All others stay.
    """
    target = as_folder(path)
    temporary = target / _temporary_name()
    temporary.mkdir(parents=True)
    try:
        try:
            yield temporary
        except OSError as error:
            # Name the file that the user expects, not the hidden temporary one.
            if isinstance(error.filename, str) and Path(error.filename).is_relative_to(temporary):
                error.filename = str(target / Path(error.filename).relative_to(temporary))
            error.add_note(f"No earlier file in {target} was harmed.")
            raise
        written = [file for file in temporary.rglob("*") if file.is_file()]
        moves = {file: target / file.relative_to(temporary) for file in written}
        stale = set(target.glob(supersedes) if supersedes else ()) - set(moves.values())
        for destination in moves.values():
            destination.parent.mkdir(parents=True, exist_ok=True)
        for file, destination in moves.items():
            file.replace(destination)
        for file in stale:
            file.unlink()
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


def as_folder(path: PathLike) -> Path:
    """The path of a folder, which need not exist yet."""
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{path} is a file, but a folder is needed. Give another name.")
    return folder


def _temporary_name() -> str:
    return TEMPORARY_GLOB.replace("*", uuid.uuid4().hex)
