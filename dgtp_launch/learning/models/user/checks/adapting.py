"""Finding how a user's model is meant to be built and called, where its signatures mislead.

The usual way always comes first. Another is taken only if it works where the usual one does not.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from torch import nn

from dgtp_launch.learning.models.user.calls.base import is_from
from dgtp_launch.learning.models.user.calls.choice import GRAPH, find_forward
from dgtp_launch.learning.models.user.checks.experiments import Experiments
from dgtp_launch.learning.models.user.checks.options import (
    unlike_sizes,
    with_option,
    with_options,
    without_switches,
)
from dgtp_launch.learning.models.user.checks.repeats import follows_order
from dgtp_launch.learning.models.user.tables import possible_tables
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.model import Adaptation

_MATRIX = re.compile(r"a|a_?(hat|norm)|(\w+_)?adj(?!s)\w*|supports?|lap(lacian)?", re.IGNORECASE)
_SAYS_ITS_FORM = {"blocks", "mfgs", "adjs", "edge_index", "edge_index_dict"}
_MOST_TABLES = 8


def find_adaptation(experiments: Experiments) -> Adaptation:
    """If no way works, the one whose error tells the user most."""
    usual = plain = without_switches(experiments)
    for sized in unlike_sizes(experiments, usual):
        plain = with_option(plain, sized)
    for start in [usual] if plain == usual else [usual, plain]:
        for way in _ways(experiments, start):
            way = _with_tables(experiments, way)
            if experiments.outcome(way).rows:
                found = with_options(experiments, way.but(options=usual.options))
                return _with_scores(experiments, found if experiments.outcome(found).rows else way)
    found = with_options(experiments, usual)
    return (
        _with_scores(experiments, found)
        if experiments.outcome(found).rows
        else _likeliest(experiments, usual)
    )


def _open_names(module: nn.Module | None) -> list[str]:
    """Of `forward`'s first two parameters, unless a name says in which form it wants the graph."""
    names = [] if module is None else find_forward(module).names
    return [] if _SAYS_ITS_FORM & set(names) else names[:2]


def _ways(experiments: Experiments, usual: Adaptation) -> Iterator[Adaptation]:
    """The forms in which the model may want the graph."""
    yield usual
    if not (names := _open_names(experiments.written(usual))):
        return
    assert experiments.spec.code
    orders = [False, True] if len(names) > 1 else [False]
    if "dgl" in experiments.spec.code.libraries:
        yield from (usual.but(graph="one_graph", features_first=first) for first in orders)
    if len(names) > 1:
        orders = orders if _MATRIX.fullmatch(names[0]) else orders[::-1]
        yield from (usual.but(graph="matrix", features_first=first) for first in orders)


def _likeliest(experiments: Experiments, usual: Adaptation) -> Adaptation:
    module = experiments.written(usual)
    if module is None or not (names := _open_names(module)):
        return usual
    failed_on_blocks = re.search(r"\blist\b(?! index out)", str(experiments.outcome(usual).error))
    if failed_on_blocks and any(map(GRAPH.fullmatch, names)):
        return usual.but(graph="one_graph", features_first=not GRAPH.fullmatch(names[0]))
    has_graph_layers = any(hasattr(each, "propagate") or is_from(each, "dgl") for each in module.modules())
    if len(names) > 1 and any(map(_MATRIX.fullmatch, names)) and not has_graph_layers:
        return usual.but(graph="matrix", features_first=not _MATRIX.fullmatch(names[0]))
    return usual


def _with_tables(experiments: Experiments, adaptation: Adaptation) -> Adaptation:
    """With the tables whose rows, put in the batch's order, make the outputs independent of that order."""
    try:
        call = experiments.model(adaptation).call
    except InputError:
        return adaptation
    # The hook for single layers would still read the tables by place.
    tables = {} if call.has_hook else possible_tables(call)
    del call

    def is_right(tried: Adaptation) -> bool | None:
        """None where noise hides the answer."""
        if not experiments.outcome(tried).rows:
            return False
        with suppress(InputError):
            follows = follows_order(experiments.model(tried), experiments.spec)
            return None if follows is None else not follows
        return False

    if not tables or is_right(adaptation) is not False:
        return adaptation
    singles = [{name: kind} for name, kind in tables.items()][:_MOST_TABLES]
    choices = [adaptation.but(tables=each) for each in [*singles, tables]]
    return next(filter(is_right, choices), adaptation)


def _with_scores(experiments: Experiments, adaptation: Adaptation) -> Adaptation:
    """Of several returned items, the scores are the one whose width follows what the task asks for."""
    outcome, spec = experiments.outcome(adaptation), experiments.spec
    places = outcome.fitting
    # For links the task wants embeddings, so a first item that fits is right.
    if len(places) > 1 and not (spec.task == "link" and places[0] == 0):
        wider = experiments.outcome(adaptation, out_width=2 * spec.out_width + 1, two_classes=False)
        places = [each for each in places if each in wider.fitting] or places
    return adaptation.but(scores_place=places[0]) if places else adaptation
