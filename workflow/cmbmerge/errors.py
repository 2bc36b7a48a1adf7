"""Errors that are shown to the user as a message, without a traceback."""


class CmbmergeError(Exception):
    """A fault whose message names the place, the cause and the mend."""


class InputError(CmbmergeError, ValueError):
    """A configuration, file or argument is wrong or ambiguous."""


class ConvergenceError(CmbmergeError):
    """An iterative solve did not reach its tolerance."""


class TooLargeError(CmbmergeError):
    """A job needs more memory than it may use."""
