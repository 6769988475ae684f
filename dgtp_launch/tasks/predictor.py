"""The predictor: runs the model on every node of one part, beside that part's store."""

import io
import time
from collections.abc import Iterator

from dgtp_launch.learning.state import load_saved
from dgtp_launch.spec.control.arrays import Arrays, pack, unpack
from dgtp_launch.spec.control.events import Computed, Results, SavedModel
from dgtp_launch.spec.control.orders import SAVED_MODEL, Infer, ResultsReceived
from dgtp_launch.spec.schedule import Step
from dgtp_launch.tasks.context import TaskContext
from dgtp_launch.tasks.inference.answers import Answers
from dgtp_launch.tasks.inference.halo import Peers
from dgtp_launch.tasks.inference.inputs import OwnInputs
from dgtp_launch.tasks.inference.new_links import NewLinks
from dgtp_launch.tasks.inference.outputs import ByBatches, ByLayers, Outputs
from dgtp_launch.tasks.inference.rankings import Rankings
from dgtp_launch.tasks.inference.recommendations import Recommendations
from dgtp_launch.tasks.replica import Replica
from dgtp_launch.tasks.state.rows import PredictorRows

_RESULTS_IN_FLIGHT = 2


def _load(replica: Replica, given: Arrays) -> None:
    if SAVED_MODEL not in given:
        return replica.state.load(given)
    load_saved(replica.model.module, io.BytesIO(given[SAVED_MODEL].tobytes()), "The run's model.pt")
    replica.state.accept_changes()


def _answer(
    context: TaskContext, replica: Replica, peers: Peers, inputs: OwnInputs, outputs: Outputs, order: Infer
) -> Iterator[Arrays]:
    objective, answers = context.objective, Answers(context, replica, peers, outputs)
    if order.wanted == "nodes":
        return answers.for_nodes(inputs, order.node_type, order.embeddings)
    if order.wanted == "top":
        return NewLinks(context, replica, peers, outputs.outputs, order).best()
    if order.wanted == "pairs":
        pairs = unpack(order.blob)["pairs"]
        return answers.for_subjects(pairs.__getitem__, len(pairs))
    if top := objective.metric.top:
        return Recommendations(context, replica, peers, outputs.outputs).places(order.split, top)
    if objective.ranks_among_all:
        return Rankings(context, replica, peers, outputs.outputs).filtered_ranks(order.split)
    return answers.for_split(order.split)


def run_predictor(context: TaskContext) -> None:
    leg, replica, peers = context.leg, Replica(context), Peers(context)
    method = (ByLayers if leg.inference == "layers" else ByBatches)(context, replica, peers)
    in_flight, learned = 0, PredictorRows(context)
    while True:
        order = context.orders(Infer).get()
        _load(replica, unpack(order.blob))
        if order.send_model and context.task.number == 0:
            context.control.send(SavedModel(blob=replica.saved()))
        if order.wanted == "nothing":
            continue
        inputs = OwnInputs(context, learned.updated())
        key = leg.schedule.key_of(Step(order.split, order.epoch, 0))
        if order.wanted == "examples":
            assert isinstance(method, ByBatches)
            answers = method.examples(context.objective, inputs, key)
        else:
            split = order.split if order.wanted == "split" else None
            outputs = method.compute(inputs, key, leg.partition.types.seen_before(split))
            context.control.send(Computed())
            answers = _answer(context, replica, peers, inputs, outputs, order)
        for arrays in answers:
            if in_flight == _RESULTS_IN_FLIGHT:
                context.orders(ResultsReceived).get()
            in_flight = min(in_flight + 1, _RESULTS_IN_FLIGHT)
            context.control.send(Results(epoch=order.epoch, time=time.time(), blob=pack(arrays)))
