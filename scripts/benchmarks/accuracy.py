"""Both dgtp-launch and stock DistDGL trained to convergence on a real graph, with one seed a round.

Each is tested with sampled neighbours, at its best validation epoch. Needs root.
"""

from functools import partial
from statistics import fmean

from scripts.benchmarks.commands import Result
from scripts.benchmarks.harness import Bench, hosts_with, parser_for, public_graph, table
from scripts.benchmarks.peer_runs import PEER, run_peer, shared_partition
from tests.testbed import Testbed

HOSTS = 2


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--batch-size", type=int, default=20, help=f"for each of {HOSTS} workers")
    parser.add_argument("--epochs", type=int, default=20)
    parser.set_defaults(dataset=public_graph("cora"))
    options = parser.parse_args()
    partition, dgl_config = shared_partition(options.dataset, HOSTS)
    iterations = options.epochs * -(-(partition.split_sizes["train"] // HOSTS) // options.batch_size)

    def peer(bed: Testbed, seed: int) -> Result:
        asked = {"batch_size": options.batch_size, "evaluate": True, "test": True, "seed": seed}
        return run_peer(bed, dgl_config, 0, iterations, **asked)

    def ours(bed: Testbed, seed: int) -> Result:
        flags = ["--batch-size", options.batch_size, "--epochs", options.epochs, "--seed", seed]
        return bench.run(bed, "--dataset", options.dataset, *flags, "--evaluation", "sampled", test=True)

    with Bench(options) as bench:
        with hosts_with(",".join(["unlimited"] * HOSTS)) as bed:
            for seed in range(options.repeats):
                for name, take in {PEER: peer, "dgtp-launch": ours}.items():
                    bench.measure(partition.name, name, partial(take, bed, seed))
        rows = [
            [
                name,
                f"{fmean(run['test_accuracy'] for run in runs):.3f}",
                ", ".join(f"{run['test_accuracy']:.3f}" for run in runs),
                ", ".join(f"{max(run['valid_accuracies']):.3f}" for run in runs),
                ", ".join(str((v := run["valid_accuracies"]).index(max(v)) + 1) for run in runs),
            ]
            for name, runs in bench.results.get(partition.name, {}).items()
        ]
        headers = ["", "Mean test accuracy", "By seed", "Best validation", f"In epoch, of {options.epochs}"]
        table(partition.name, headers, rows)


if __name__ == "__main__":
    main()
