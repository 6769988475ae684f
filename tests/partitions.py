"""The manifest of a partition that has no files."""

import numpy as np

from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.types import GraphTypes, NodeType, Relation


def outline(ranges, widths=(1,), relations=None, target_relations=(0,)):
    sizes = np.diff(ranges).reshape(-1, len(widths)).sum(0)
    types = GraphTypes(
        node_types=[NodeType(nodes=size, feature_width=w) for size, w in zip(sizes, widths, strict=True)],
        relations=relations or [Relation()],
        target_relations=target_relations,
    )
    facts = {"name": "", "digest": "", "edges": 0, "classes": 0, "split_sizes": {}, "files": {}}
    sizes = {"boundaries": ranges[:: len(widths)], "feature_width": max(widths), "feature_dtype": "float32"}
    return Partition(types=types, ranges=ranges, **facts, **sizes)
