"""Each question to a loaded model is answered here, with the arrays of `predict`'s table."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from dgtp_launch.data.arrays import edge_chunks
from dgtp_launch.data.schema import NodeTable
from dgtp_launch.learning.objectives.links import pair_scores
from dgtp_launch.learning.objectives.listed import users_times
from dgtp_launch.learning.objectives.subjects import SEED_TIMES, instances
from dgtp_launch.serving.engine import Engine
from dgtp_launch.serving.overlay import Overlay
from dgtp_launch.serving.rows import NewEdges, RowReader
from dgtp_launch.spec.control.arrays import Arrays
from dgtp_launch.spec.data.types import NEVER
from dgtp_launch.spec.errors import InputError


class Answers:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._types, self._reader = engine, engine.graph.types, RowReader(engine.graph)
        self._candidates: dict[int, Tensor] = {}
        self._ranking = threading.Lock()

    def predictions(self, ids: Any, nodes: Any, edges: Any, time: Any) -> Arrays:
        if self._engine.setup.job.task == "link":
            raise InputError("This model predicts links. Ask it with score(pairs), top(ids) or embed(ids).")
        if self._types.listed == "edges":
            return self._of_edges(ids, self._overlay(nodes, edges, None), time)
        overlay, kind = self._overlay(nodes, edges, self._types.target_type), self._types.target_type
        asked = self._asked(ids, overlay, kind)
        times = self._times(overlay, len(asked), time, overlay.times(asked))
        found = {"node_ids": overlay.ids(asked, kind)} | self._shown(times)
        outputs, places = self._outputs(overlay, asked, times)
        return found | self._engine.objective.interpret(outputs[places].numpy())

    def embeddings(self, ids: Any, node_type: str | None, nodes: Any, edges: Any, time: Any) -> Arrays:
        is_of_nodes = self._engine.objective.has_head
        kind = self._reader.node_type(node_type, self._types.target_type if is_of_nodes else None)
        overlay = self._overlay(nodes, edges, kind)
        asked = self._asked(ids, overlay, kind)
        times = self._times(overlay, len(asked), time)
        outputs, places = self._outputs(overlay, asked, times, self._engine.has_hidden_rows)
        return {"node_ids": overlay.ids(asked, kind), "embeddings": outputs[places].numpy()}

    def scores(self, pairs: Any, relation: Any, nodes: Any, edges: Any, time: Any) -> Arrays:
        self._require_links("score")
        overlay, among = self._overlay(nodes, edges, None), self._types.target_relations
        among = among if relation is None else [self._reader.relation(relation, among)]
        if (listed := next(self._reader.edges(pairs, among, with_data=False), None)) is None:
            return {"sources": np.empty(0), "destinations": np.empty(0), "scores": np.empty(0, np.float32)}
        own = self._types.relations[listed.relations[0]]
        ends = [
            overlay.find(*each, "pairs")
            for each in ((listed.sources, own.source), (listed.destinations, own.destination))
        ]
        subjects = self._subjects(listed, np.column_stack(ends))
        outputs, places = self._outputs(overlay, subjects, self._times(overlay, len(subjects), time))
        with self._engine.calling, torch.no_grad():
            scores = pair_scores(self._engine.model, outputs, places, outputs.device)
        return self._named(overlay, listed, subjects) | {"scores": scores.numpy()}

    def best(self, ids: Any, count: int, relation: Any, nodes: Any, edges: Any) -> Arrays:
        self._require_links("top")
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"k={count} is not valid. Write a count from 1 up.")
        number = self._reader.relation(relation, self._types.target_relations)
        own = self._types.relations[number]
        overlay = self._overlay(nodes, edges, own.source)
        asked = self._asked(ids, overlay, own.source)
        new = overlay.graph.partition.nodes + np.flatnonzero(np.array(overlay.new_kinds) == own.destination)
        candidates = np.append(overlay.graph.nodes_of(own.destination), new)
        outputs, places = self._outputs(
            overlay, both := np.append(asked, new), self._times(overlay, len(both), None)
        )
        tables = self._stored_outputs(own.destination), outputs[places[len(asked) :]]
        found: list[tuple[np.ndarray, ...]] = [(asked[:0], asked[:0], asked[:0], np.empty(0, np.float32))]
        for node, row in zip(asked.tolist(), outputs[places[: len(asked)]], strict=True):
            with self._engine.calling, torch.no_grad():
                kind = number if len(self._types.relations) > 1 else None
                scores = torch.cat(
                    [self._engine.model.decode_all(row[None], t, kind)[0] for t in tables if len(t)]
                )
            old = np.isin(candidates, np.append(self._partners(overlay, node, number), node))
            scores[torch.from_numpy(old)] = -torch.inf
            values, best = (each.numpy() for each in scores.topk(min(count, int(scores.isfinite().sum()))))
            found.append((np.full(len(best), node), candidates[best], np.arange(len(best)) + 1, values))
        sources, destinations, ranks, values = map(np.concatenate, zip(*found, strict=True))
        named = {
            "sources": overlay.ids(sources, own.source),
            "destinations": overlay.ids(destinations, own.destination),
        }
        return named | {"ranks": ranks, "scores": values}

    def _of_edges(self, ids: Any, overlay: Overlay, time: Any) -> Arrays:
        targets = [each for each in overlay.links if each[0].relations[0] in self._types.target_relations]
        if ids is not None or time is not None or len(targets) != 1:
            raise InputError(
                "This model predicts a label of edges. Give those as edges=, and no ids or time."
            )
        ((listed, pairs, times),) = targets
        subjects, own_times = self._subjects(listed, pairs), times if self._types.timeline else None
        outputs, places = self._outputs(overlay, subjects, own_times)
        first = sum(each.is_made for each in self._types.relations[listed.relations[0]].fields)
        with torch.no_grad():
            columns = torch.from_numpy(listed.data[:, first : first + self._types.example_width])
            answers = self._engine.model.answers(outputs, places, columns).numpy()
        named = (
            {"rows": np.arange(len(pairs))} | self._named(overlay, listed, subjects) | self._shown(own_times)
        )
        return named | self._engine.objective.interpret(answers)

    def _overlay(self, nodes: Any, edges: Any, kind: int | None) -> Overlay:
        own = [number for number, each in enumerate(self._types.relations) if not each.is_added]
        usual = own if self._engine.objective.has_head else self._types.target_relations
        rows, links = self._reader.nodes(nodes, kind), self._reader.edges(edges, usual)
        return Overlay(self._engine.graph, rows, links, self._engine.most_edges)

    def _asked(self, ids: Any, overlay: Overlay, kind: int) -> np.ndarray:
        if ids is None:
            own = [nodes for nodes in overlay.given if overlay.kinds(nodes[:1])[0] == kind]
            if not own:
                raise InputError("Name the nodes to answer for: give their ids, or their rows in nodes=.")
            return own[0]
        if hasattr(ids, "columns") or isinstance(ids, dict):
            raise InputError("ids is a table. Give a list of ids there, and new rows in nodes=.")
        listed = (
            ids.to_pylist() if hasattr(ids, "to_pylist") else ids.tolist() if hasattr(ids, "tolist") else ids
        )
        listed = listed if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
        return overlay.find([self._reader.as_id(each, kind) for each in listed], kind, "ids")

    def _times(
        self, overlay: Overlay, count: int, given: Any, own: np.ndarray | None = None
    ) -> np.ndarray | None:
        """As given, or else a node's own, or else just after everything."""
        if not self._types.timeline:
            if given is not None:
                raise InputError("The model was trained without time. Leave out time=.")
            return None
        if given is None:
            return (
                np.full(count, overlay.now)
                if own is None
                else np.where(np.abs(own) < NEVER, own, overlay.now)
            )
        each = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if len(each) not in (1, count):
            raise InputError(
                f"time has {len(each):,} values for {count:,} questions. Give one, or one for each."
            )
        table = self._reader.table(pa.table({"time": list(map(str, each))}), "time", NodeTable())
        return np.broadcast_to(self._reader.times(table, "time", None), count)

    def _shown(self, times: np.ndarray | None) -> Arrays:
        timeline = self._types.timeline
        return {} if times is None or not timeline else {"times": users_times(times, timeline)}

    def _outputs(
        self, overlay: Overlay, subjects: np.ndarray, times: np.ndarray | None, hidden: bool = False
    ) -> tuple[Tensor, Tensor]:
        """A row for each different node, and the subjects as they name those rows."""
        seeds, targets = instances(subjects, times)
        outputs = self._engine.outputs(overlay, seeds, targets.get(SEED_TIMES), hidden)
        return outputs, torch.from_numpy(targets["subjects"])

    def _subjects(self, listed: NewEdges, pairs: np.ndarray) -> np.ndarray:
        return np.column_stack([pairs, listed.relations]) if len(self._types.relations) > 1 else pairs

    def _named(self, overlay: Overlay, listed: NewEdges, subjects: np.ndarray) -> Arrays:
        own = self._types.relations[listed.relations[0]]
        named = {"sources": overlay.ids(subjects[:, 0], own.source)}
        named |= {"destinations": overlay.ids(subjects[:, 1], own.destination)}
        if len(self._types.target_relations) > 1:
            named["relations"] = np.array([each.name for each in self._types.relations])[listed.relations]
        return named

    def _require_links(self, method: str) -> None:
        if (task := self._engine.setup.job.task) != "link":
            raise InputError(
                f"{method} needs a run with task='link', and this one has {task!r}. Use predict."
            )

    def _stored_outputs(self, kind: int) -> Tensor:
        """Of all of a type's nodes, without any overlay. They are made once."""
        with self._ranking:
            if kind not in self._candidates:
                overlay, nodes = self._overlay(None, None, None), self._engine.graph.nodes_of(kind)
                outputs, places = self._outputs(overlay, nodes, self._times(overlay, len(nodes), None))
                self._candidates[kind] = outputs[places]
            return self._candidates[kind]

    def _partners(self, overlay: Overlay, node: int, relation: int) -> np.ndarray:
        """The nodes that it is linked to already. Without a reverse, that takes a pass over the edges."""
        graph, own = overlay.graph, self._types.relations[relation]
        reverse = own.reverse if own.name else None if graph.job.directed else relation
        found = [pairs[(pairs[:, 0] == node) & (e.relations == relation), 1] for e, pairs, _ in overlay.links]
        if reverse is not None:
            _, edges = self._engine.expander(overlay).edges_into(np.array([node]), None, -1)
            return np.concatenate(
                [
                    *found,
                    edges["neighbours"][edges["relations"] == reverse]
                    if "relations" in edges
                    else edges["neighbours"],
                ]
            )
        for first, part in zip(graph.boundaries, graph.parts, strict=False):
            done = 0
            for sources, rows in edge_chunks(part["indptr"], part["indices"]):
                its = sources == node
                its &= part["relations"][done : done + len(rows)] == relation if "relations" in part else True
                found.append(first + rows[its])
                done += len(rows)
        return np.concatenate(found)
