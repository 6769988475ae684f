"""DGL's heterogeneous files, read and written, against the user's own triples and rows."""

import json
import shutil

import numpy as np
import pytest
import torch

from dgtp_launch.data.content import content_digest
from dgtp_launch.data.partition.writer import write_arrays
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.progress import Bar, Progress
from tests.data.helpers import read_data
from tests.data.typed.shop import Stored, assemble, shop, store, users_edges, with_reverses

dgl = pytest.importorskip("dgl")
COUNTS = {"item": 40, "tag": 20, "user": 50}
RELATIONS = {("user", "rates", "item"): 300, ("user", "follows", "user"): 200, ("item", "has", "tag"): 120}


def heterograph(rated_by=False):
    """Items have labels, and tags no features. A node's id is 1000 less its row."""
    random, ends = np.random.default_rng(0), {}
    for triple, count in RELATIONS.items():
        codes = random.choice(COUNTS[triple[0]] * COUNTS[triple[2]], count, replace=False)
        ends[triple] = np.divmod(codes, COUNTS[triple[2]])
    if rated_by:
        ends["item", "rated-by", "user"] = ends["user", "rates", "item"][::-1]
    graph, rows = dgl.heterograph(ends, COUNTS), torch.arange(40)
    for name, count in COUNTS.items():
        graph.nodes[name].data["node_id"] = 1000 - torch.arange(count)
    for name, width in (("item", 3), ("user", 5)):
        graph.nodes[name].data["feat"] = torch.from_numpy(random.random((COUNTS[name], width))).float()
    graph.nodes["item"].data.update({"label": rows % 4, "train_mask": rows < 25, "test_mask": rows >= 30})
    graph.edges["rates"].data.update({"weight": torch.arange(300) / 4, "test_mask": torch.arange(300) < 20})
    graph.edges["has"].data["feat"] = torch.arange(240).reshape(120, 2)
    return graph


def triples(graph, with_data=True):
    found = {}
    for source, name, destination in graph.canonical_etypes:
        data = graph.edges[name].data
        values = data.get("weight", data.get("feat")) if with_data else None
        for row, (a, b) in enumerate(torch.stack(graph.edges(etype=name), dim=1).tolist()):
            edge = (source, 1000 - a), name, (destination, 1000 - b)
            found[edge] = [] if values is None else values[row].reshape(-1).tolist()
    return found


def rows_of(graph):
    return {
        (name, 1000 - row): values
        for name, count in COUNTS.items()
        for row, values in enumerate(graph.nodes[name].data.get("feat", torch.empty(count, 0)).tolist())
    }


def saved(graph, folder, parts=None, **settings):
    """As one file, or as a partition."""
    if parts is None:
        dgl.save_graphs(str(folder / "shop.bin"), [graph])
        return folder / "shop.bin"
    dgl.distributed.partition_graph(graph, "shop", parts, str(folder / "mine"), **settings)
    return folder / "mine/shop.json"


def edit(config, change):
    values = json.loads(config.read_text())
    change(values)
    config.write_text(json.dumps(values))


@pytest.mark.parametrize(
    ("parts", "settings"),
    [
        (None, {}),
        (1, {}),
        (2, {"num_hops": 2, "graph_formats": ["csc"]}),
        (3, {"part_method": "random"}),
        (2, {"num_trainers_per_machine": 2}),
    ],
)
def test_every_type_is_read_as_the_user_has_it(partition_here, tmp_path, parts, settings):
    graph = heterograph()
    stored = Stored(*partition_here(saved(graph, tmp_path, parts, **settings), 2, edge_data=True))
    assert stored.edges() == with_reverses(triples(graph))
    assert stored.features() == rows_of(graph)
    for split, rows in (("train", range(25)), ("valid", ()), ("test", range(30, 40))):
        nodes = [stored.nodes[node] for node in stored.load(f"{split}_ids")]
        labels = dict(zip(nodes, stored.load(f"{split}_labels").tolist(), strict=True))
        assert labels == {("item", 1000 - row): row % 4 for row in rows}


@pytest.mark.parametrize("task", ["classify", "link"])
def test_the_users_parts_are_kept_and_nothing_else_follows_them(partition_here, tmp_path, task):
    graph = heterograph()
    config = saved(graph, tmp_path, 3, part_method="random")
    partition, folder = partition_here(config, 3, task=task)
    nodes = Stored(partition, folder).nodes
    for part in range(3):
        data = dgl.distributed.load_partition(str(config), part)[1]
        own = [(name, node) for name in COUNTS for node in data[f"{name}/node_id"].tolist()]
        assert nodes[slice(*partition.boundaries[part : part + 2])] == own
    whole = partition_here(saved(graph, tmp_path), 2, task=task)
    assert content_digest(partition, folder) == content_digest(*whole)


@pytest.mark.parametrize("parts", [None, 2])
def test_links_take_the_users_split_and_reverse(partition_here, tmp_path, parts):
    graph = heterograph(rated_by=True)
    path, given = saved(graph, tmp_path, parts), triples(graph, with_data=False)
    stored = Stored(*partition_here(path, task="link", target="rates", directed=True))
    held = [edge for edge in given if edge[1] == "rates"][:20]
    assert sorted(stored.triples("test_edges")) == sorted(held)
    assert set(stored.edges()) == set(given) - set(held) - {(b, "rated-by", a) for a, _, b in held}
    added = [each.name for each in read_data(path).types.relations if each.is_added]
    assert sorted(added) == ["rev_follows", "rev_has"]


@pytest.mark.parametrize("parts", [None, 2])
def test_flags_choose_by_type(tmp_path, parts):
    graph = heterograph()
    graph.nodes["user"].data["label"] = torch.arange(50) % 2
    path = saved(graph, tmp_path, parts)
    with pytest.raises(InputError, match="Choose one with --target: item, user"):
        read_data(path)
    with pytest.raises(InputError, match=r"--ignore tag\.feat matches nothing"):
        read_data(path, target="user", ignore=["tag.feat"])
    read = read_data(path, target="user", ignore=["item.feat", "rates.weight"], edge_data=True)
    assert (read.classes, read.types.target_type, read.types.feature_widths) == (2, 2, [0, 0, 5])
    assert {each.name for each in read.types.relations if each.fields} == {"has", "rev_has"}
    assert {"item.feat", "rates.weight"} <= set(read.reading.unused)


def test_ids_are_dgls_own_or_those_beside_the_parts(partition_here, tmp_path):
    graph = heterograph()
    for name in COUNTS:
        del graph.nodes[name].data["node_id"]
    original = dgl.distributed.partition_graph(graph, "shop", 2, str(tmp_path), return_mapping=True)[0]
    config = tmp_path / "shop.json"
    read = read_data(config)
    assert any("the partition's own numbers for item, tag, user" in line for line in read.reading.text)
    assert read.original_ids[:40].tolist() == list(range(40))
    assert np.array_equal(read.feature_rows(), graph.nodes["item"].data["feat"][original["item"]])
    ranges = json.loads(config.read_text())["node_map"]
    ids = {name: (1000 - original[name]).split([b - a for a, b in ranges[name]]) for name in COUNTS}
    for part in range(2):
        if part:
            with pytest.raises(InputError, match=r"part1 has no orig_nids\.dgl"):
                read_data(config)
        own = {name: pieces[part].clone() for name, pieces in ids.items()}
        dgl.data.utils.save_tensors(str(tmp_path / f"part{part}/orig_nids.dgl"), own)
    assert Stored(*partition_here(config)).edges() == with_reverses(triples(graph, with_data=False))


def test_a_newer_partition_is_numbered_as_the_model_was(partition_here, tmp_path):
    graph = heterograph()
    trained = read_data(saved(graph, tmp_path), edge_data=True).reading
    newer = graph.edge_type_subgraph(["rates", "follows"])
    as_trained = {"for_prediction": trained.encoding, "trained_types": trained.types, "edge_data": True}
    stored = Stored(*partition_here(saved(newer, tmp_path, 2), **as_trained))
    assert [each.nodes for each in stored.partition.types.node_types] == [40, 0, 50]
    assert stored.edges() == with_reverses(triples(newer))
    with pytest.raises(InputError, match="has none"):
        read_data(saved(dgl.rand_graph(20, 80), tmp_path, 1), **as_trained)


def test_a_type_without_nodes_is_no_obstacle(partition_here, tmp_path):
    graph = heterograph()
    graph.nodes["tag"].data["feat"] = torch.ones(20, 2)
    graph.remove_nodes(torch.arange(20), "tag")
    stored = Stored(*partition_here(saved(graph, tmp_path), edge_data=True))
    assert stored.edges() == with_reverses(triples(graph))


def rename(values, old, new):
    for key in ("etypes", "edge_map"):
        values[key][new] = values[key].pop(old)


def change_data(file, change):
    data = dgl.data.utils.load_tensors(str(file))
    change(data)
    dgl.data.utils.save_tensors(str(file), data)


def turn_round(config):
    edit(config, lambda values: rename(values, "user:follows:user", "item:follows:user"))


def shift_edges(values):
    values["edge_map"]["user:follows:user"][0][1] += 1
    values["edge_map"]["user:rates:item"][0][0] += 1


DAMAGE = {
    "node_map does not agree": lambda c: edit(c, lambda v: v["ntypes"].update(item=2, user=0)),
    "edge_map does not agree": lambda c: edit(c, lambda v: v.update(num_edges=7)),
    "DGL 1.0 or later": lambda c: edit(c, lambda v: rename(v, "item:has:tag", "has")),
    "that ntypes lacks": lambda c: edit(c, lambda v: rename(v, "item:has:tag", "item:has:label")),
    "belongs to no type": lambda c: edit(c, lambda v: rename(v, "item:has:tag", "item:is:tag")),
    "joins nodes of other types": turn_round,
    "its edges are not those": lambda c: edit(c, shift_edges),
    "not those that the JSON's edge_map": lambda c: [
        edit(c, shift_edges),
        *(file.unlink() for file in c.parent.glob("*/edge_feat.dgl")),
    ],
    "part1 has no edge_feat.dgl": lambda c: (c.parent / "part1/edge_feat.dgl").unlink(),
    "does not own nodes": lambda c: shutil.copy(c.parent / "part0/graph.dgl", c.parent / "part1"),
    "it lacks user/feat": lambda c: change_data(
        c.parent / "part0/node_feat.dgl", lambda d: d.pop("user/feat")
    ),
    "user/feat differs in form": lambda c: change_data(
        c.parent / "part1/node_feat.dgl", lambda d: d.update({"user/feat": d["user/feat"].half()})
    ),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_typed_partition_that_cannot_be_used_is_named(tmp_path, message):
    config = saved(heterograph(), tmp_path, 2, part_method="random")
    DAMAGE[message](config)
    with pytest.raises(InputError, match=message):
        read_data(config)


def test_dgl_finds_the_users_triples_and_rows_in_our_parts(partition_for_dgl, tmp_path):
    graph = heterograph()
    stored = Stored(*partition_for_dgl(saved(graph, tmp_path), 3, edge_data=True))
    config, edges, rows, labels = str(stored.folder / stored.partition.dgl_config), {}, {}, {}
    for number in range(3):
        part, node_data, edge_data, book, _, types, relations = dgl.distributed.load_partition(config, number)
        nodes, owned = [stored.nodes[n] for n in part.ndata[dgl.NID].tolist()], part.ndata["inner_node"] == 1
        assert [types[kind] for kind in part.ndata[dgl.NTYPE]] == [name for name, _ in nodes]
        kinds, typed_ids = book.map_to_per_etype(part.edata[dgl.EID])
        assert kinds.tolist() == part.edata[dgl.ETYPE].tolist()
        for a, b, edge in zip(*part.edges(form="all"), strict=True):
            if part.edata["inner_edge"][edge]:
                triple = relations[kinds[edge]]
                row = (
                    typed_ids[edge]
                    - typed_ids[(kinds == kinds[edge]) & (part.edata["inner_edge"] == 1)].min()
                )
                own = [v[row] for key, v in edge_data.items() if key.startswith(":".join(triple) + "/")]
                assert triple[::2] == (nodes[a][0], nodes[b][0])
                edges[nodes[a], triple[1], nodes[b]] = own[0].reshape(-1).tolist() if own else []
        for name in COUNTS:
            own = [node for node, is_own in zip(nodes, owned, strict=True) if is_own and node[0] == name]
            rows |= zip(own, node_data.get(f"{name}/feat", torch.empty(len(own), 0)).tolist(), strict=True)
            if name == "item":
                marked = zip(own, node_data["item/label"].tolist(), node_data["item/train_mask"], strict=True)
                labels |= {node: label for node, label, trains in marked if trains}
    assert (edges, rows) == (with_reverses(triples(graph)), rows_of(graph))
    assert labels == {("item", 1000 - row): row % 4 for row in range(25)}


def test_our_parts_read_back_though_one_lacks_a_type(tmp_path):
    from dgtp_launch.data.export.dgl import write_dgl_partition

    nodes, edges = shop()
    graph, config = assemble(nodes, edges), tmp_path / "ours/shop.json"
    assignment = np.where(np.arange(graph.nodes) < 70, np.arange(graph.nodes) % 3, 1)
    write_dgl_partition(
        write_arrays(graph, assignment, 3, "shop", tmp_path, Bar()), tmp_path, config, Progress()
    )
    for number in range(3):
        assert (
            dgl.distributed.load_partition(str(config), number)[0].ndata["inner_node"].sum()
            == (assignment == number).sum()
        )
    read = store(read_data(config, task="link", edge_data=True), 2, tmp_path)
    own = {
        (each.name, row): (each.name, each.ids[old].item())
        for each, start in zip(nodes, graph.type_starts, strict=False)
        for row, old in enumerate(np.argsort(assignment[start : start + len(each.ids)], kind="stable"))
    }

    def in_any_order(found):
        """DGL's files do not keep the order of an edge's fields."""
        return {edge: sorted(values) for edge, values in found.items()}

    found = {(own[a], name, own[b]): values for (a, name, b), values in read.edges().items()}
    assert in_any_order(found) == in_any_order(with_reverses(users_edges(nodes, edges)))
    assert {own[node]: row for node, row in read.features().items()} == store(graph, 1, tmp_path).features()
