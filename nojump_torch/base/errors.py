"""The library's own errors and warnings."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it, the cause and a remedy."""


class NoSteadyStateError(InputError):
    """A steady state was asked for, but there is none or it is not unique."""


class AccuracyWarning(UserWarning):
    """A result cannot be trusted.

    Attributes:
        members: Index into the batch of each doubtful member; ``[()]`` without a batch.
        times: For each of them, the first output time in doubt, where that applies.
    """

    def __init__(
        self,
        message: str,
        members: list[tuple[int, ...]] | None = None,
        times: list[float] | None = None,
    ) -> None:
        super().__init__(message)
        self.members = members or []
        self.times = times or []
