"""Errors that are shown to the user as a message, without a traceback."""


class CmbmergeError(Exception):
    """A fault whose message names the place, the cause and the mend."""


class InputError(CmbmergeError, ValueError):
    """A configuration, file or argument is wrong or ambiguous."""


class ConvergenceError(CmbmergeError):
    """An iterative solve did not reach its tolerance."""


class TooLargeError(CmbmergeError):
    """A job needs more memory than it may use: `needed_bytes`, where more memory would help."""

    def __init__(self, *message: object, needed_bytes: float | None = None) -> None:
        super().__init__(*message)
        self.needed_bytes = needed_bytes


class NoRoomError(CmbmergeError, OSError):
    """A file could not be written, because its disk is full or a quota is used up."""

    def __str__(self) -> str:
        return str(self.strerror)
