"""Checkpoints at the launcher: their files, fetching them from the tasks, and handing them out again."""

from dgtp_launch.run.checkpoints.files import load_history
from dgtp_launch.run.checkpoints.history import History, batches_of_format_1

__all__ = ["History", "batches_of_format_1", "load_history"]
