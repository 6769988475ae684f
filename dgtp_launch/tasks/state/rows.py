"""A task takes its part's learned rows from the launcher, a piece at a time."""

import numpy as np

from dgtp_launch.spec.control.arrays import Arrays, unpack
from dgtp_launch.spec.control.events import RowsReceived
from dgtp_launch.spec.control.orders import Rows
from dgtp_launch.spec.data.learned import LearnedNodes
from dgtp_launch.spec.state import EMBEDDINGS, ROW_NUMBERS
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.table import new_table


def receive_rows(context: TaskContext, matrices: Arrays) -> None:
    """Writes into `matrices` what the launcher sends. Rows that it leaves out stay as they are."""
    while True:
        piece = unpack(context.orders(Rows).get().blob)
        for name in piece.keys() - {ROW_NUMBERS}:
            matrices[name][piece[ROW_NUMBERS]] = piece[name]
        context.control.send(RowsReceived())
        if not piece:
            return


class PredictorRows:
    """A predictor keeps its part's embeddings between questions, so that only changed rows are sent again."""

    def __init__(self, context: TaskContext) -> None:
        self._context = context
        self._table: np.ndarray | None = None

    def updated(self) -> np.ndarray | None:
        """Waits for the rows that follow a question. Returns None if the model learns none."""
        context, model = self._context, self._context.leg.model
        if not model.embedding_width:
            return None
        if self._table is None:
            count = LearnedNodes(context.leg.partition, model.learned_widths).count(context.task.number)
            self._table = new_table(count, model.embedding_width, context.staged)
        receive_rows(context, {EMBEDDINGS: self._table})
        return self._table
