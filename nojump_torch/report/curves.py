"""A result as NumPy curves with one batch axis, and as ``curves.csv``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from ..base.errors import InputError
from ..base.tensors import Numbers, as_tensor, cast
from ..dynamics import Result
from ..files.atomic import PathLike
from ..files.csv_writer import write_csv

WTD_PREFIX = "wtd_"
# More curves than this can be told apart neither by colour nor in a list of runs.
MOST_MEMBERS = 10


def to_numpy(values: Numbers, name: str = "values") -> np.ndarray:
    return cast(as_tensor(values, name).detach().cpu(), torch.float64).numpy(force=True)


def spread(count: int, most: int) -> np.ndarray:
    """Up to ``most`` evenly spread indices below ``count``, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


@dataclass(frozen=True)
class Curves:
    """Every array has the shape (members, T[, ·]); a result without a batch has one member."""

    times: np.ndarray
    log_p_no: np.ndarray
    click_rate: np.ndarray
    wtd: np.ndarray
    occupations: np.ndarray
    expectations: dict[str, np.ndarray]
    channels: list[str]
    batch_shape: tuple[int, ...]
    has_levels: bool

    @classmethod
    def of(cls, result: Result) -> Self:
        if not isinstance(result, Result):
            raise InputError(f"result must be a Result, but it is a {type(result).__name__}.")
        batch = result.log_p_no.shape[:-1]

        def flat(values: torch.Tensor) -> np.ndarray:
            return to_numpy(values).reshape(batch.numel(), *values.shape[len(batch) :])

        expectations: dict[str, np.ndarray] = {}
        for name, values in result.expectations.items():
            parts = flat(values)
            if abs(parts.imag).max() > 1e-10 * abs(parts).max():
                expectations |= {f"Re {name}": parts.real, f"Im {name}": parts.imag}
            else:
                expectations[name] = parts.real
        return cls(
            times=to_numpy(result.times),
            log_p_no=flat(result.log_p_no),
            click_rate=flat(result.click_rate),
            wtd=flat(result.wtd),
            occupations=flat(result.occupations),
            expectations=expectations,
            channels=list(result.channels),
            batch_shape=tuple(batch),
            has_levels=result.few_level,
        )

    def __len__(self) -> int:
        return len(self.log_p_no)

    @property
    def p_no(self) -> np.ndarray:
        return np.exp(self.log_p_no)

    def member_names(self, labels: Sequence[str] | None) -> list[str]:
        """The names of the members to show: all that have labels, or else the first few."""
        if labels is None:
            shown = range(min(len(self), MOST_MEMBERS))
            indices = (np.unravel_index(member, self.batch_shape) for member in shown)
            return [f"member {','.join(map(str, index))}".strip() for index in indices]
        if isinstance(labels, str) or len(labels) != len(self):
            raise InputError(
                f"labels must be a list of {len(self)} names, one for each batch member, "
                f"but it is {labels!r:.60}."
            )
        return [str(label) for label in labels]


def write_curves(path: PathLike, result: Result) -> None:
    """Write t, ln P_no, P_no and each WTD of a result without batch axes."""
    header = ["t", "log_p_no", "p_no", *(WTD_PREFIX + name for name in result.channels)]
    columns = (result.times, result.log_p_no, result.p_no, result.wtd)
    table = np.column_stack([to_numpy(column) for column in columns])
    write_csv(path, header, (row.tolist() for row in table))
