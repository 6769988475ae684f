"""dgtp-launch against stock DistDGL with DistEmbedding, on a generated graph of ogbn-mag's shape.

Both have the same partition, hosts, model and global batch. Needs root.
"""

from functools import partial
from statistics import median

from scripts.benchmarks.against_distdgl import TRIALS, show
from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import EQUAL_CORES, LOSSY, UNEVEN, Bench, Runs, hosts_with, parser_for, table
from scripts.benchmarks.peer_runs import PEER, run_peer, shared_partition
from tests.testbed import Testbed

TITLE = "ogbn-mag's shape; 0.45 cores each; 500, 500, 100, 100 Mbit/s"
FANOUT, HIDDEN = (10, 10), 128
JOB = ["--fanout", ",".join(map(str, FANOUT)), "--hidden", HIDDEN, "--workers", 4, "--stores", "fixed"]
LENGTH = ["--epochs", 1, "--profile-iterations", 13]
OURS = {"fixed": ("Exact", []), "lossy": ("Lossy", LOSSY)}
SLOW_HOSTS = slice(2, None)


def slow_link_megabytes(run: Result) -> float:
    """Per iteration, in the busier direction of the busier one."""
    keys = ("sent_bytes_per_iteration", "received_bytes_per_iteration")
    return max(use[key] for use in run["hosts"][SLOW_HOSTS] for key in keys) / 1e6


def show_ratios(results: Runs) -> None:
    """Each run is compared with the peer's in the same round."""
    rows = []
    for name, runs in results.items():
        pairs = zip(results.get(PEER, []), runs, strict=False)
        ratios = [peer["seconds_per_iteration"] / run["seconds_per_iteration"] for peer, run in pairs]
        rows.append(
            [
                name,
                f"{median(ratios):.2f}×" if ratios else "",
                ", ".join(f"{ratio:.2f}" for ratio in ratios),
                f"{median(map(slow_link_megabytes, runs)):.1f}",
            ]
        )
    table("Round by round", ["", "Median speed-up", "Each", "MB on a slow link"], rows)


def main() -> None:
    parser = parser_for(__doc__)
    option = parser.add_argument
    option("--rows", nargs="+", choices=["peer", *OURS], default=["peer", *OURS])
    option("--peer-samplers", type=int, help="processes per trainer; default: the better of 0 and 1")
    option("--peer-iterations", type=int, default=16)
    parser.set_defaults(dataset="synthetic:mag@0.1")
    options = parser.parse_args()
    partition, dgl_config = shared_partition(options.dataset)
    target = partition.types.node_types[partition.types.target_type].name
    sampler_counts = [0, 1] if options.peer_samplers is None else [options.peer_samplers]

    def peer(bed: Testbed) -> Result:
        """The first round tries each count of samplers, and the better run counts."""
        model = {"target": target, "fanout": FANOUT, "hidden": HIDDEN}
        runs = [
            run_peer(bed, dgl_config, count, options.peer_iterations, **model) for count in sampler_counts
        ]
        for run in runs if runs[1:] else ():
            bench.keep(TRIALS, f"{PEER} with {run['samplers']} samplers", run)
        best = min(runs, key=lambda run: run["seconds_per_iteration"])
        sampler_counts[:] = [best["samplers"]]
        return best

    with Bench(options) as bench:
        with hosts_with(UNEVEN, cores=EQUAL_CORES) as bed:
            rows = {PEER: partial(peer, bed)} if "peer" in options.rows else {}
            for key, (name, flags) in OURS.items():
                if key in options.rows:
                    rows[name] = partial(bench.run, bed, "--dataset", options.dataset, *JOB, *LENGTH, *flags)
            results = bench.rounds(TITLE, rows)
        show(TITLE, results)
        show_ratios(results)


if __name__ == "__main__":
    main()
