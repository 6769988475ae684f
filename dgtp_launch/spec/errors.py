"""The errors that users see. Each message names the cause and the fix."""

import difflib
from collections.abc import Iterable


class LaunchError(Exception):
    """An error that is printed as it is, with no traceback."""

    exit_status = 1


class InputError(LaunchError):
    """A flag, a file or a data set is wrong, or the job cannot fit the hosts."""

    exit_status = 2


class RunError(LaunchError):
    """The input was good, but the run failed."""


class Interrupted(LaunchError):
    """A signal stopped the run."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or lists them all."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices)}."
