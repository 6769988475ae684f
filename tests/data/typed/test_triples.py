from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from dgtp_launch.data.dataset import EdgeSet, NodeSet
from dgtp_launch.data.splits.links import hold_out
from dgtp_launch.spec.data.dataset import SPLITS, DataOptions
from dgtp_launch.spec.errors import InputError
from tests.data.typed.shop import assemble, shop, store, users_edges, with_reverses

ENTITIES = [NodeSet("e", np.arange(200))]


def held_out(nodes, edges, folder, parts=3, **options):
    stored = store(hold_out(assemble(nodes, edges, **options), DataOptions(), "shop"), parts, folder)
    return stored, {split: stored.triples(f"{split}_edges") for split in SPLITS}


@pytest.mark.parametrize(
    ("target", "directed", "relations"),
    [(None, False, 4), ("rates", False, 4), ("follows", True, 4), (None, True, 1)],
)
def test_only_the_target_its_reverse_and_its_copies_lose_their_held_out_edges(
    tmp_path, target, directed, relations
):
    nodes, edges = shop()
    stored, links = held_out(nodes, edges[:relations], tmp_path, target=target, directed=directed)
    given, held = users_edges(nodes, edges[:relations]), links["valid"] + links["test"]
    wanted = [each for each in given if target in (None, each[1]) and each[0] != each[2]]
    assert len(held) == pytest.approx(0.15 * len(wanted), abs=2)
    # All who like an item have rated it, and most who have rated one like it.
    echoes = {"rates": "likes", "likes": "rates"}
    gone = {*held, *((a, echoes[name], b) for a, name, b in held if name in echoes)}
    left = {edge: data for edge, data in given.items() if edge not in gone}
    assert Counter(links["train"] + held) == Counter(each for each in wanted if each in left or each in held)
    assert stored.edges() == (left if directed else with_reverses(left))
    assert not {(b, name, a) for a, name, b in held} & set(left)
    for split in ("valid", "test"):
        negatives = stored.triples(f"{split}_negatives")
        assert [each[1] for each in negatives] == [each[1] for each in links[split]]
        assert len(set(negatives) - set(given)) == len(negatives)
        assert (np.diff(stored.load(f"{split}_edges")[:, 0]) >= 0).all()


def test_the_choice_follows_ids_and_names_only(tmp_path):
    nodes, edges = shop()
    (first, links), (second, again) = (
        held_out(nodes, edges, tmp_path),
        held_out(nodes[::-1], edges[::-1], tmp_path, 7),
    )
    assert [set(links[split]) for split in SPLITS] == [set(again[split]) for split in SPLITS]
    assert set(first.triples("test_negatives")) == set(second.triples("test_negatives"))


def test_reverses_of_the_users_own_lose_held_out_edges_too(tmp_path):
    pairs, friends = np.random.default_rng(0).integers(200, size=(2, 100, 2))
    friends = np.concatenate([friends, friends[:, ::-1]])
    edges = [
        EdgeSet("e", n, "e", p) for n, p in (("above", pairs), ("below", pairs[:, ::-1]), ("near", friends))
    ]
    stored, links = held_out(ENTITIES, edges, tmp_path, directed=True)
    held, given = links["valid"] + links["test"], set(users_edges(ENTITIES, edges))
    mirrors = {(b, {"above": "below", "near": "near"}[name], a) for a, name, b in held}
    assert {name for _, name, _ in held} == {"above", "near"}
    assert set(stored.edges()) == given - set(held) - mirrors
    assert not mirrors & {*links["train"], *held}
    assert not set(stored.triples("test_negatives")) & given


def test_a_published_split_stays_as_it_is(tmp_path):
    published = {
        "spouse": {"train": [[0, 1], [2, 3], [3, 2], [4, 4]], "test": [[1, 0]], "valid": [[5, 5]]},
        "knows": {"train": [[1, 0], [6, 7]], "valid": [[7, 6]]},
        "rare": {"test": [[0, 1]]},
    }
    edges = [
        EdgeSet(
            "e",
            name,
            "e",
            np.concatenate([*given.values()]),
            links={s: np.array(p) for s, p in given.items()},
        )
        for name, given in published.items()
    ]
    edges[1] = replace(edges[1], negatives={"valid": np.array([[8, 9]])})
    stored, links = held_out(ENTITIES, edges, tmp_path)
    for split in SPLITS:
        triples = [(("e", a), n, ("e", b)) for n, given in published.items() for a, b in given.get(split, [])]
        assert sorted(links[split]) == sorted(triples)
    assert stored.edges() == with_reverses({each: [] for each in links["train"]})
    assert stored.triples("valid_negatives") == [(("e", 8), "knows", ("e", 9))]
    assert len(stored.triples("test_negatives")) == 2


def test_without_given_training_links_the_rest_is_trained_on(tmp_path):
    nodes, edges = shop()
    edges[0] = replace(edges[0], links={"test": edges[0].pairs[:5]})
    links = held_out(nodes, edges, tmp_path, target="rates")[1]
    assert sorted(links["train"] + links["test"]) == sorted(users_edges(nodes, edges[:1]))
    assert len(links["test"]) == 5


def test_a_relation_without_non_edges_is_named(tmp_path):
    nodes = [NodeSet("a", np.arange(20)), NodeSet("b", np.arange(1))]
    with pytest.raises(InputError, match="relation a,in,b"):
        held_out(nodes, [EdgeSet("a", "in", "b", np.argwhere(np.ones((20, 1))))], tmp_path)
