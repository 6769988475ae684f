"""`predict` refuses what its disks and its memory cannot hold, before the hosts start to compute."""

import shutil
from collections import Counter
from pathlib import Path

from dgtp_launch.run.prediction.questions import Question
from dgtp_launch.run.site import Site
from dgtp_launch.spec.budget import memory_budget
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.hosts import MORE_DISK
from dgtp_launch.spec.leg import InferenceMethod


def check_launcher(question: Question, out: Path, memory_bytes: int | None) -> None:
    needed, free = question.disk_bytes(), shutil.disk_usage(out.parent).free
    if needed > free:
        raise InputError(
            f"{out.name} and the answers that wait beside it need about {format_size(needed)}, and the disk "
            f"of {out.parent} has {format_size(free)} free. Free some space, or choose another --out."
        )
    # They go to the hosts in one message, and half of the budget is left to the rest of the launcher.
    pairs, budget = question.given.get("pairs"), memory_budget(memory_bytes)
    if pairs is not None and 2 * pairs.nbytes > budget:
        raise InputError(
            f"Scoring {len(pairs):,} pairs needs about {format_size(2 * pairs.nbytes)} of memory, and the "
            f"launcher may use {format_size(budget)}. Raise --memory, or split the file of pairs."
        )


def check_hosts(site: Site, question: Question, method: InferenceMethod) -> None:
    """Counts only the rows that a host is sure to keep at once. Its neighbours' rows may come on top."""
    setup, model = site.setup, site.setup.model
    needed: Counter[int] = Counter()
    for part, host in enumerate(setup.store_hosts):
        own = setup.partition.boundaries[part + 1] - setup.partition.boundaries[part]
        values = own * (model.out_width + model.hidden * (method == "layers" and model.layers > 1))
        values += setup.partition.nodes * model.out_width * (question.order.wanted == "top")
        needed[host] += 4 * values
    for host, size_bytes in needed.items():
        if size_bytes > (facts := site.hosts[host].facts).disk_free_bytes:
            raise InputError(
                f"Predicting keeps at least {format_size(size_bytes)} of rows on {site.hosts[host].name}, "
                f"whose disk has {format_size(facts.disk_free_bytes)} free for {facts.staged_folder}. "
                f"{MORE_DISK}"
            )
