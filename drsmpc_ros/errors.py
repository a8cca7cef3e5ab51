"""The errors that a user can cause. Each names the place, the cause and, if it can, the cure."""


class DrsmpcError(Exception):
    """The base of every error raised on purpose."""


class ProblemError(DrsmpcError, ValueError):
    """A problem or an option is wrong at key ``place`` of file ``source``, for this ``cause``."""

    def __init__(self, place: str, cause: str, source: str = "") -> None:
        super().__init__(place, cause, source)
        self.place = place
        self.cause = cause
        self.source = source

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.place, self.cause) if part)


class EmptySetError(ProblemError):
    """The noise leaves no room inside the constraints, so no controller of this form exists."""


class StateError(DrsmpcError, ValueError):
    """A measured state has the wrong length or is not finite."""


class BagError(DrsmpcError):
    """A bag cannot be read or written, or does not hold what is needed."""
