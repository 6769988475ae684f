"""The names that people give to a graph's columns and arrays. The first of each is ours."""

import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import islice

from dgtp_launch.spec.data.dataset import SPLITS, Split

TABLE_STEMS = {
    "nodes": ("nodes", "node", "vertices", "node_list", "nodelist"),
    "edges": ("edges", "edge", "edge_list", "edgelist", "links", "relationships"),
}
EDGES = ("edges", "edge_index", "edge_list", "edgelist")
ADJACENCY = ("adj", "adj_matrix", "adjacency", "a")
FEATURES = ("feat", "features", "feats", "feature", "node_feat", "node_features", "node_feats")
MATRIX_FEATURES = ("x", "attr", "attr_matrix", "attributes")
"""These are the features only where they hold a row per node: a single `x` may be a coordinate."""
LABELS = ("label", "labels", "node_label", "node_labels")
LISTS = (*FEATURES, *MATRIX_FEATURES, *LABELS, "y")
"""Under these names, `1,5` is two numbers."""
LIKELY_LABELS = ("class", "target", "targets", "class_id", "class_label", "label_id", "y")
NODE_TYPES = (":label", "_labels")
"""Neo4j's labels, which are more often a node's type than its class."""
NODE_IDS = ("node_id", "node_ids", "orig_id")
ID_COLUMNS = (*NODE_IDS, ":id", "id", "nodeid", "_id", "nid", "node", "vertex", "vertex_id")
ROW_NUMBERS = ("", "unnamed:_0", "index", "__index_level_0__")
SOURCES = ("src_id", "src", "source", "source_id", "from", "from_id", "fromnodeid", ":start_id", "_start")
DESTINATIONS = (
    *("dst_id", "dst", "target", "target_id", "to", "to_id", "tonodeid", ":end_id", "_end"),
    *("dest", "destination"),
)
HEADS = ("head", "subject", "h", "s", "head_id", "subject_id", "subj", "head_entity")
TAILS = ("tail", "object", "t", "o", "tail_id", "object_id", "obj", "tail_entity")
RELATIONS = (
    *("relation", "predicate", "etype", "edge_type", "relation_type", "rel_type", "rel", "relationship"),
    *("relationship_type", "relation_id", "rel_id", "relation_name", "edgetype", ":type", "_type", "type"),
)
SHORT_RELATIONS = ("pred", "r", "p")
"""Only beside a head and a tail: in `pred,succ` and `l,r` these are an edge's ends."""
END_TYPES = (
    ("source_type", "src_type", "head_type", "from_type", "subject_type", "x_type"),
    ("target_type", "dst_type", "tail_type", "to_type", "object_type", "y_type", "destination_type"),
)
WEIGHTS = ("weight", "weights", "edge_weight", "edge_weights", "w")
EDGE_DATA = (
    *("edge_weight", "edge_weights", "weight", "weights"),
    *("edge_attr", "edge_feat", "edge_feats", "edge_features"),
)
TIMES = ("timestamp", "datetime", "date", "time", "ts", "t")
EDGE_IDS = ("id", "edge_id", "eid", "_id", "graph_id")
EDGE_LABELS = ("label", "labels", "edge_label", "is_edge", "y")
SPLIT_COLUMNS = ("split", "splits", "data_split", "node_split", "edge_split")
LIKELY_SPLIT_COLUMNS = ("set", "subset", "partition", "fold", "stage", "phase", "mask")
SPLIT_WORDS: dict[Split, tuple[str, ...]] = {
    "train": ("train", "training", "trn"),
    "valid": ("valid", "val", "validation", "validate", "dev", "eval"),
    "test": ("test", "testing", "tst"),
}
NO_VALUE = ("", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "-", "?", "\\n")
NO_LABEL = (*NO_VALUE, "unknown", "unlabelled", "unlabeled")

NODE_SPLIT_FORMS = (
    *("{}", "{}_mask", "{}_idx", "{}_ids", "{}_masks", "{}_index", "{}_indices", "{}_id", "{}_nodes"),
    *("{}_nid", "{}_nids", "{}_set", "{}_split", "idx_{}", "mask_{}", "masks_{}", "ids_{}", "index_{}"),
    *("is_{}", "in_{}", "{}_mask_0", "{}_0"),
)
LINK_FORMS = (
    "{}_edges",
    "{}_edge_index",
    "{}_pos_edge_index",
    "{}_pos_edges",
    "{}_pos",
    "{}_links",
    "edges_{}",
)
NEGATIVE_FORMS = (
    *("{}_negatives", "{}_neg", "{}_neg_edges", "{}_neg_edge_index", "{}_negative_edges"),
    *("{}_edges_neg", "{}_edges_false"),
)

_GREMLIN_ROLES = {"~id": "_id", "~from": ":start_id", "~to": ":end_id", "~label": ":label"}
_NEO4J_ROLE = re.compile(r".*(:(?:id|start_id|end_id|label|type|ignore))(\(.*\))?(\{.*\})?")
_NEO4J_TYPE = re.compile(r":(int|long|short|byte|float|double|bool|boolean|string|char|token)(\[\]|_seq)?$")


@lru_cache(maxsize=1 << 16)
def plain(name: str) -> str:
    """Without case, spaces and a type such as `:int`; for a column with a role in Neo4j or Gremlin, that."""
    name = "_".join(name[:200].lower().replace("-", " ").split())
    name = _GREMLIN_ROLES.get(name, name)
    role = _NEO4J_ROLE.fullmatch(name)
    return role[1] if role else _NEO4J_TYPE.sub("", name)


def find_all(wanted: Sequence[str], present: Collection[str]) -> list[str]:
    """In the order of `wanted`."""
    found = [name for name in present if plain(name) in wanted]
    return sorted(found, key=lambda name: wanted.index(plain(name)))


def find(wanted: Sequence[str], present: Collection[str]) -> str | None:
    return next(iter(find_all(wanted, present)), None)


def matching(pattern: str, present: Collection[str]) -> list[str]:
    """What a user's name or pattern, such as `feat_*`, stands for."""
    if pattern in present:
        return [pattern]
    same = [name for name in present if plain(pattern) in (plain(name), plain(name.partition(":")[0]))]
    return same or [name for name in present if fnmatchcase(name.lower(), pattern.strip().lower())]


def by_split(forms: Sequence[str], present: Collection[str]) -> dict[Split, str]:
    """The names that have one of the `forms` around a split's word, with or without the underscores."""
    joined = {plain(name).replace("_", ""): name for name in present}
    found = {}
    for split in SPLITS:
        wanted = (form.format(word).replace("_", "") for form in forms for word in SPLIT_WORDS[split])
        if name := next((joined[name] for name in wanted if name in joined), None):
            found[split] = name
    return found


_SPLIT_NAMES = {
    form.format(word).replace("_", "")
    for form in NODE_SPLIT_FORMS
    for words in SPLIT_WORDS.values()
    for word in words
}


def is_split(name: str) -> bool:
    """Also for one of several numbered splits, such as `train_mask_3`."""
    stem = plain(name).rstrip("0123456789").rstrip("_")
    return stem in SPLIT_COLUMNS or stem.replace("_", "") in _SPLIT_NAMES


def is_id_name(name: str) -> bool:
    return bool(re.search(r"(^|[_:.])(id|key|uuid|guid|idx)$", plain(name))) or name.endswith(("Id", "ID"))


def of_type(name: str, line: str) -> str:
    """A line of the reading, where it is on one of several node types."""
    subject, mark, rest = line.partition(": ")
    return f"{subject} of {name}: {rest}" if " " not in subject and mark else f"{name}: {line}"


def listed(items: Collection[object], most: int = 8) -> str:
    """For a sentence: short, and with nothing that a terminal would act on."""
    shown = [str(item)[:40] or '""' for item in islice(items, most)]
    text = ", ".join(item if item.isprintable() else ascii(item) for item in shown) or "none"
    return text + (f" and {len(items) - most:,} more" if len(items) > most else "")
