"""What `predict` can be asked for."""

from dataclasses import dataclass
from pathlib import Path

from dgtp_launch.data.graph.targets import named_relation, target_node_type
from dgtp_launch.learning.objectives import OBJECTIVES
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.types import GraphTypes
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import Job


@dataclass(frozen=True)
class Wishes:
    out: Path
    embeddings: bool = False
    pairs: Path | None = None
    top: int | None = None
    target: str | None = None
    exact: bool = False

    def check(self, job: Job) -> None:
        given = [f"--{name}" for name in ("embeddings", "pairs", "top") if getattr(self, name)]
        if self.top is not None and (not isinstance(self.top, int) or self.top < 1):
            raise InputError(f"--top {self.top} is not valid. Write a count from 1 up.")
        if self.exact and self.top is None:
            raise InputError("--exact is for --top, which alone may use an index. Leave it out.")
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} ask for different rows. Run `predict` once for each.")
        if (self.pairs or self.top) and OBJECTIVES[job.task].has_head:
            raise InputError(f"{given[0]} needs a run with --task link, and this one has --task {job.task}.")
        if self.pairs and not self.pairs.is_file():
            raise InputError(f"The pairs file {self.pairs} does not exist. Check the path.")

    def node_type(self, types: GraphTypes) -> int | None:
        """The one that --target names."""
        if self.target is None or not types.has_names:
            return None
        names = [each.name for each in types.node_types]
        if self.target.strip().lower() not in map(str.lower, names):
            raise InputError(
                f"--target {self.target} names no node type. For a relation's links add --top or --pairs, "
                f"or choose from: {', '.join(names)}."
            )
        return names.index(str(target_node_type(names, [], DataOptions(target=self.target))))

    def relation(self, types: GraphTypes) -> tuple[int, int] | None:
        """The trained relation that is meant, with 1 if its reverse is. None if it could be several."""
        targets = types.target_relations
        if self.target is None or not types.has_names:
            return (targets[0], 0) if len(targets) == 1 else None
        known = {
            reverse: (each, 1) for each in targets if (reverse := types.relations[each].reverse) is not None
        }
        known |= {each: (each, 0) for each in targets}
        choices = sorted(known, key=lambda each: known[each][::-1])
        found = named_relation(list(map(types.triple, choices)), DataOptions(task="link", target=self.target))
        return None if found is None else known[choices[found]]
