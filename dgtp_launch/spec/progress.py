"""How the stages of a run tell the user what they are doing."""

from collections.abc import Iterator
from contextlib import contextmanager


class Bar:
    """One long step. This base class shows nothing."""

    def update(self, done: float, detail: str = "") -> None:
        """`done` counts from the start of the step."""


class Progress:
    """Receives notes and progress bars. This base class shows nothing."""

    def note(self, text: str) -> None:
        """Plain text, never markup."""

    @contextmanager
    def bar(self, label: str, total: float | None = None) -> Iterator[Bar]:
        """Show a step for as long as the block runs. Without `total`, its length is unknown."""
        yield Bar()
