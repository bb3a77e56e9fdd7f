"""The checkpoint folder of an ensemble: its statistics so far, and its samples' curves."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from operator import or_
from pathlib import Path

from ..base.errors import InputError
from ..dynamics import Result
from ..files.archive import read_archive, write_archive
from ..files.atomic import TEMPORARY_GLOB, as_folder
from .fingerprint import Fingerprint
from .result import KIND, VERSION, EnsembleResult, pack_result, unpack_fields

CHECKPOINT, SAMPLES = "ensemble.npz", "samples"
_SAMPLE_FILE = re.compile(r"(\d+)-\d+\.npz")


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    fingerprint: Fingerprint

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system lifts the lock when this process ends, even if killed."""
        as_folder(self.path).mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("a") as stream:
            if sys.platform != "win32":
                import fcntl

                with suppress(OSError):  # some cluster file systems have no locks
                    try:
                        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        raise InputError(
                            f"{self.path} is in use by another run. Wait for it, or give another "
                            "folder. To share one run among processes, start them with torchrun."
                        ) from None
            yield

    def resume(self, samples: int) -> EnsembleResult | None:
        """The saved result, if any. Refuses another ensemble's, and deletes unfinished files."""
        if not (self.path / CHECKPOINT).exists():
            if self._sample_files():
                raise InputError(
                    f"{self.path} holds samples, but not their {CHECKPOINT}. Give another folder."
                )
            return None
        archive = read_archive(self.path / CHECKPOINT, kind=KIND, version=VERSION)
        if "identity" not in archive.metadata:
            raise InputError(
                f"{self.path / CHECKPOINT} is a saved result, not a checkpoint, so nothing shows "
                "which model it belongs to. Give another folder."
            )
        stored = Fingerprint.unpack(archive.arrays, archive.metadata)
        if difference := stored.difference(self.fingerprint):
            raise InputError(
                f"{self.path} holds another ensemble's run. It differs in the {difference}. "
                "Give another folder, or delete this one."
            )
        earlier = EnsembleResult(**unpack_fields(archive.arrays, archive.metadata))
        if earlier.samples > samples:
            raise InputError(
                f"{self.path} already holds {earlier.samples} samples, but samples is {samples}. "
                "Ask for at least as many, or give another folder."
            )
        stale = [file for file, first in self._sample_files().items() if first >= earlier.samples]
        for file in [
            *stale,
            *self.path.glob(TEMPORARY_GLOB),
            *(self.path / SAMPLES).glob(TEMPORARY_GLOB),
        ]:
            if file.is_file():
                file.unlink()
        return earlier

    def save(self, result: EnsembleResult) -> None:
        arrays, metadata = map(or_, pack_result(result), self.fingerprint.pack())
        file = self.path / CHECKPOINT
        write_archive(file, kind=KIND, version=VERSION, arrays=arrays, metadata=metadata)

    def save_samples(self, samples: range, curves: Result) -> None:
        curves.save(self.path / SAMPLES / f"{samples.start:010}-{samples.stop:010}.npz")

    def _sample_files(self) -> dict[Path, int]:
        """Each file, with the index of its first sample."""
        files = self.path.glob(f"{SAMPLES}/*")
        return {x: int(match[1]) for x in files if (match := _SAMPLE_FILE.fullmatch(x.name))}
