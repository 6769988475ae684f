"""The work behind a cache miss: read the graph, cut it, write the parts."""

from dataclasses import replace

from dgtp_launch.data import cache, room, scratch
from dgtp_launch.data.export.copy import add_dgl_copy
from dgtp_launch.data.graph.graph import Graph
from dgtp_launch.data.named.sets import GENERATED
from dgtp_launch.data.partition.child import READING, Request
from dgtp_launch.data.partition.cutting import cut_of
from dgtp_launch.data.partition.steps import KEPT_FROM_BYTES, Steps
from dgtp_launch.data.partition.writer import write_arrays
from dgtp_launch.data.pipeline import task_graph
from dgtp_launch.data.schema_file import save_schema
from dgtp_launch.spec.data.dataset import Reading
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.errors import InputError, RunError
from dgtp_launch.spec.files.stored import load, save
from dgtp_launch.spec.progress import Progress


def build(request: Request, progress: Progress) -> None:
    """Fill the request's folder."""
    try:
        with room.keeping_to(request.how.memory_bytes), scratch.working_in(request.scratch or request.folder):
            if request.inspect:
                graph = _read(request, progress)
                (request.folder / READING).write_bytes(graph.reading.model_dump_json().encode())
                _save_schema(graph, request)
            elif request.export:
                partition = load(Partition, request.folder / cache.MANIFEST)
                add_dgl_copy(partition, request.folder, request.how.dgl_copy == "yes", progress)
            else:
                save(_partition(request, progress), request.folder / cache.MANIFEST)
    except MemoryError:
        work = "Reading" if request.inspect else "Partitioning"
        raise RunError(f"{work} {request.source.name} ran out of memory. {room.MEMORY_FIX}") from None


def _read(request: Request, progress: Progress) -> Graph:
    graph = task_graph(request.source, request.options, request.parts, progress, request.data_dir)
    return replace(graph, reading=_storable(graph.reading))


def _save_schema(graph: Graph, request: Request) -> None:
    if request.schema_file and graph.schema:
        save_schema(graph.schema, request.schema_file, request.options.task, graph.reading.warnings)


def _partition(request: Request, progress: Progress) -> Partition:
    source, parts, steps = request.source, request.parts, Steps(request.folder)
    if graph := steps.graph():
        progress.note(f"The interrupted preparation of {source.name} goes on from its last finished step.")
    else:
        graph = _read(request, progress)
        _require_room(graph, request)
        with progress.bar("Encoding features") as bar, scratch.telling(bar):
            for node_type in range(len(graph.features)):
                graph.feature_rows(node_type)
            graph = steps.keep_graph(graph)
    cut = steps.cut()
    if cut is None or not request.how.accepts(cut[1]):
        earlier = ((found, place) for place in request.earlier if (found := cache.intact_partition(place)))
        steps.keep_cut(*(cut := cut_of(graph, request, earlier, progress)))
    with progress.bar("Writing parts", 1) as bar:
        partition = write_arrays(graph, cut[0], parts, source.name, request.folder, bar)
    is_copy = cut[1] == "dgl" and _is_unchanged(graph, request)
    # OGB's evaluator knows only the set's own task.
    ogb_scores_it = source.kind == "ogb" and (
        bool(graph.rivals) or (request.options.task == "classify" and graph.classes > 0)
    )
    description = {
        "generated": source.kind in GENERATED,
        "ogb_name": source.name if ogb_scores_it else None,
        "task": request.options.task,
        "cut_by": cut[1],
        "dgl_config": str(source.path.resolve()) if is_copy else None,
    }
    return partition.model_copy(update=description)


def _is_unchanged(graph: Graph, request: Request) -> bool:
    """Whether the user's own DGL partition is still a true copy in DGL's format."""
    options = request.options
    changes = options.split or options.self_loops or options.features or options.ignore or options.label
    is_usual = (
        options.task == "classify" and options.for_prediction is None and not request.source.schema_file
    )
    return is_usual and not (
        changes or options.scale == "standard" or graph.types.has_names or graph.types.edge_width
    )


def _storable(reading: Reading) -> Reading:
    """A file's name may hold bytes that are not UTF-8, which JSON cannot."""
    texts = {key: getattr(reading, key) for key in ("lines", "unused", "warnings")}
    return reading.model_copy(
        update={key: [each.encode(errors="replace").decode() for each in texts[key]] for key in texts}
    )


def _require_room(graph: Graph, request: Request) -> None:
    name = request.source.name
    if graph.nodes < request.parts:
        raise InputError(
            f"{name} has {graph.nodes} nodes, too few for {request.parts} parts. Use fewer hosts."
        )
    # The edges are in a temporary file already, and the rest of the kept graph is yet to be written.
    kept_bytes = graph.stored_bytes - graph.indices.nbytes if graph.stored_bytes >= KEPT_FROM_BYTES else 0
    room.require_disk(graph.stored_bytes + kept_bytes, request.folder.parent, f"Partitioning {name}")
