"""Model files for Python users."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch

    from ..dynamics import Result
    from ..files.atomic import PathLike
    from ..quadratic import GaussianState, QuadraticModel
    from .builder import Builder


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelFile:
    """What a model file describes.

    Attributes:
        model: The model.
        state: Its state at t = 0.
        times: Shape (T,).
        options: The file's keyword arguments for `solve`.
        settings: The file's tables, with the defaults filled in.
    """

    model: QuadraticModel
    state: GaussianState
    times: torch.Tensor
    options: dict[str, Any]
    settings: dict[str, Any]

    def solve(self, **options: Any) -> Result:
        """`solve(model, state, times)`. These options take precedence over the file's."""
        from ..dynamics import solve

        return solve(self.model, self.state, self.times, **(self.options | options))


def load_model_file(path: PathLike, *, device: str | torch.device = "cpu") -> ModelFile:
    """Read a TOML model file and the data files that it names, and build them on `device`."""
    from .builder import Builder
    from .document import read_document

    return build_model_file(Builder(read_document(path), device=device))


def build_model_file(builder: Builder) -> ModelFile:
    times, model = builder.times(), builder.model()
    return ModelFile(
        model=model,
        state=builder.state(model),
        times=times,
        options=builder.solver_options(),
        settings=builder.settings.resolved(),
    )
