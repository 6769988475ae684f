"""A wide model: the plan's parameter servers against one and against all-reduce, and the first placement.

Needs root.
"""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import (
    EQUAL_CORES,
    PREDICTION_HEADERS,
    Bench,
    hosts_with,
    parser_for,
    prediction_cells,
    spread,
    table,
)
from scripts.benchmarks.peer_runs import shared_partition
from tests.testbed import Testbed

ALL_REDUCE = Path(__file__).resolve().with_name("gloo_all_reduce.py")
PROFILED_ITERATIONS = 12


def _job(bench: Bench) -> list[object]:
    wide = ["--hidden", bench.options.hidden, "--fanout", "2,2,2", "--batch-size", 32, "--epochs", 2]
    return ["--dataset", bench.options.dataset, *wide, "--profile-iterations", PROFILED_ITERATIONS]


def _all_reduce(bed: Testbed, values: int, repeats: int) -> list[Result]:
    """Through SSH, so under the hosts' quotas."""
    arguments = [bed.addresses[0], len(bed.addresses), values, repeats]
    ranks = [
        subprocess.Popen(
            bed.ssh_command(rank, sys.executable, "-I", ALL_REDUCE, rank, *arguments),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
        )
        for rank in range(len(bed.addresses))
    ]
    try:
        printed = [rank.communicate(timeout=600)[0].splitlines() for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    if any(rank.returncode for rank in ranks):
        raise RuntimeError("Gloo's all-reduce failed.")
    by_rank = [json.loads(lines[-1]) for lines in printed]  # Gloo may print too
    return [{"seconds_per_iteration": max(each)} for each in zip(*by_rank, strict=True)]


def count(bench: Bench) -> None:
    """Each host keeps one worker and an equal batch, as under all-reduce."""
    (partition, _), hidden = shared_partition(bench.options.dataset), bench.options.hidden
    values = (
        2 * hidden * (partition.feature_width + hidden + partition.classes) + 2 * hidden + partition.classes
    )
    title = f"{4 * values / 1e6:.1f} MB of parameters; 0.45 cores and 500 Mbit/s each"
    job = [*_job(bench), "--placement", "colocate", "--no-balance", "--parameter-servers"]
    with hosts_with("500mbit,500mbit,500mbit,500mbit", cores=EQUAL_CORES) as bed:
        bench.rounds(
            title, {f"`--parameter-servers {n}`": partial(bench.run, bed, *job, n) for n in (1, "auto")}
        )
        for result in _all_reduce(bed, values, bench.options.repeats):
            bench.keep(title, "Gloo's all-reduce alone, with no training", result)
    rows = [[name, spread(runs), *prediction_cells(runs)] for name, runs in bench.results[title].items()]
    table(title, ["", "s per iteration", *PREDICTION_HEADERS], rows)


def first(bench: Bench) -> None:
    """Only the profile is run."""

    def profile(bed: Testbed, *flags: object) -> Result:
        result = bench.run(bed, *_job(bench), *flags, command="profile")
        return result | {"profiling": result["seconds_to_last_iteration"] - result["stages"][0]["seconds"]}

    title = f"Profiling {PROFILED_ITERATIONS} iterations; 0.45 cores each; 500, 500, 500, 50 Mbit/s"
    with hosts_with("500mbit,500mbit,500mbit,50mbit", cores=EQUAL_CORES) as bed:
        colocated = partial(profile, bed, "--placement", "colocate")
        results = bench.rounds(
            title, {"Defaults": partial(profile, bed), "`--placement colocate`": colocated}
        )
    rows = [[n, spread(r, "profiling", 1), spread(r), prediction_cells(r)[2]] for n, r in results.items()]
    table(title, ["", "Profiling, s", "s per iteration", "Placement"], rows)


def main() -> None:
    known, parser = {f.__name__: f for f in (count, first)}, parser_for(__doc__)
    parser.add_argument("names", nargs="+", choices=known)
    parser.add_argument("--hidden", type=int, default=1024)
    parser.set_defaults(dataset="synthetic:products@0.01")
    with Bench(parser.parse_args()) as bench:
        for name in bench.options.names:
            known[name](bench)


if __name__ == "__main__":
    main()
