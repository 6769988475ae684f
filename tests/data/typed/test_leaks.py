"""No held-out link shows in anything that training reads."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from dgtp_launch.data.dataset import EdgeSet, NodeSet
from dgtp_launch.data.splits import echoes
from dgtp_launch.data.splits.links import hold_out
from dgtp_launch.spec.data.dataset import DataOptions
from tests.data.typed.shop import assemble, store

NODES = [NodeSet("a", np.arange(40)), NodeSet("b", np.arange(40))]


def held_out(edges, **options):
    return hold_out(assemble(NODES, edges, **options), DataOptions(), "generated")


@settings(max_examples=40)
@given(
    seed=st.integers(0, 99),
    kept=st.floats(0.3, 1),
    is_turned=st.booleans(),
    other_end=st.sampled_from("ab"),
    directed=st.booleans(),
    target=st.sampled_from([None, "main"]),
)
def test_a_held_out_pair_is_in_no_edge_and_no_training_link(
    tmp_path_factory, seed, kept, is_turned, other_end, directed, target
):
    random = np.random.default_rng(seed)
    main, noise, unrelated = (random.integers(40, size=(count, 2)) for count in (120, 8, 60))
    echo = np.concatenate([main[: round(kept * 120)], noise])
    edges = [
        EdgeSet("a", "main", other_end, main),
        EdgeSet(other_end, "echo", "a", echo[:, ::-1])
        if is_turned
        else EdgeSet("a", "echo", other_end, echo),
        EdgeSet("a", "unrelated", other_end, unrelated),
    ]
    graph = held_out(edges, directed=directed, target=target)
    stored = store(graph, 2, tmp_path_factory.mktemp("leaks"))
    held = {
        (a, b)
        for split in ("valid", "test")
        for a, name, b in stored.triples(f"{split}_edges")
        if name == "main"
    }
    turned = {"main": False, "rev_main": True, "echo": is_turned, "rev_echo": not is_turned}
    seen = [*stored.edges(), *stored.triples("train_edges")]
    assert held and not held & {(b, a) if turned[name] else (a, b) for a, name, b in seen if name in turned}
    assert f"echo,{edges[1].destination} is mostly the {'reverse' if is_turned else 'copy'} of" in " ".join(
        graph.reading.lines
    )
    if target:
        assert sum(name == "unrelated" for _, name, _ in stored.edges()) == len(np.unique(unrelated, axis=0))


def test_a_large_relation_is_judged_by_a_sample(monkeypatch):
    monkeypatch.setattr(echoes, "_EDGES_COMPARED", 600)
    main, other = np.random.default_rng(0).integers(40, size=(2, 500, 2))
    edges = [
        EdgeSet("a", "main", "b", main),
        EdgeSet("b", "back", "a", main[20:, ::-1]),
        EdgeSet("a", "other", "b", other),
    ]
    assert held_out(edges, target="main").types.relations[0].echoes == [(1, True), (4, False)]


def test_published_training_links_stay_with_a_warning():
    pairs = np.unique(np.random.default_rng(0).integers(40, size=(60, 2)), axis=0)
    edges = [
        EdgeSet("a", "main", "b", pairs, links={"train": pairs[5:], "test": pairs[:5]}),
        EdgeSet("b", "back", "a", pairs[:-1, ::-1], links={"train": pairs[:-1, ::-1]}),
    ]
    graph = held_out(edges)
    assert (len(graph.links["train"]), "--target" in graph.reading.warnings[0]) == (2 * len(pairs) - 6, True)
    assert held_out(edges, target="main").types.relations[1].edges == len(pairs) - 6
