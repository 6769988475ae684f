"""These are the sentences in which `inspect` and a run say how the features were made."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from dgtp_launch.data import names
from dgtp_launch.data.encoders.base import Encoder
from dgtp_launch.spec.data.dataset import FeatureSource

NO_FEATURES = "Features: none, so each node learns an embedding."
NO_FEATURES_BUT_EDGES = "Features: none, so a node is known by its earlier edges."
_SCALED = {
    "standard": "standardised",
    "size": "divided by their usual size",
    "ranks": "ranked, for a heavy tail",
}


def feature_lines(sources: Sequence[FeatureSource], encoders: Iterable[Encoder], ending: str) -> list[str]:
    shown = ", ".join(names.listed([each.name]) + _note(each) for each in sources[:8])
    more = f" and {len(sources) - 8:,} more" if len(sources) > 8 else ""
    lines = [f"Features: {sum(each.width for each in sources):,} per node, from {shown}{more}{ending}."]
    scaled, lacking = defaultdict(list), defaultdict[str, dict[str, int]](dict)
    for source in sources:
        if source.scaling and source.kind != "dates":
            scaled[_SCALED[source.scaling.method]].append(source.name)
    if scaled:
        told = "; ".join(f"{names.listed(columns)} {how}" for how, columns in scaled.items())
        lines.append(f"Scaled: {told}.")
    for each in encoders:
        if each.lacking:
            lacking[each.remark][each.name] = each.lacking
    for remark, counts in lacking.items():
        lines.append(f"{remark}: {sum(counts.values()):,} in {names.listed(counts)}.")
    return lines


def _note(source: FeatureSource) -> str:
    match source.kind:
        case "categories" | "tags":
            return f" ({source.width} {source.kind})"
        case "hashed":
            return f" (categories hashed into {source.width:,})"
        case "text":
            return f" (text hashed into {source.width:,})"
        case "sentences":
            return f" ({source.width:,} from {names.listed([source.model.rpartition('/')[2]])})"
        case "dates":
            return f" (dates as {source.width})"
    return ""
