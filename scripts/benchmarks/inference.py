"""The test against DistDGL's and the release's, and predictions for a whole large graph. Needs root."""

import os
import re
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from scripts.benchmarks.commands import Result, call, log, run_ours
from scripts.benchmarks.harness import (
    GRAPH,
    UNEVEN,
    UNLIMITED,
    Bench,
    hosts_with,
    middle,
    parser_for,
    spread,
    table,
)
from scripts.benchmarks.peer_runs import PEER, run_peer, shared_partition
from tests.running import summary_of
from tests.testbed import Testbed

TEST, OURS = "The test, with `--cache off` on links of 500, 500, 100, 100 Mbit/s", "dgtp-launch"
# Reading PSS walks the page tables.
MEMORY_SAMPLE_SECONDS = 1


def _tested_job(bench: Bench) -> list[object]:
    return [
        "--dataset",
        bench.options.dataset or GRAPH,
        "--cache=off",
        "--epochs=1",
        "--profile-iterations=8",
    ]


def ours(bench: Bench, bed: Testbed) -> None:
    """Trains once. Resuming the finished run repeats only its test."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run")

        def test() -> Result:
            if not out.exists():
                return bench.run(bed, *_tested_job(bench), out=out, test=True)
            call(bed, ["run", "--resume", out], lambda *_: None)
            return {key: summary_of(out)[key] for key in ("seconds_testing", "test_accuracy", "test_method")}

        bench.rounds(TEST, {OURS: test})


def peer(bench: Bench, bed: Testbed) -> None:
    """One start of DistDGL tries each batch size, and repeats the best. Its times leave the start out."""
    options = bench.options
    _, dgl_config = shared_partition(options.dataset or GRAPH)
    asked = {"batch_sizes": options.peer_batch_sizes, "repeats": options.repeats}
    for each in run_peer(bed, dgl_config, options.peer_samplers, 1, inference=asked)["inferences"]:
        bench.keep(TEST, f"{PEER}, batches of {each['batch_size']:,}", each)


def released(bench: Bench, bed: Testbed) -> None:
    """Once, since it takes minutes."""
    take = partial(run_ours, bed, *_tested_job(bench), python=bench.options.released, test=True)
    bench.measure(TEST, "The release", take)


def _kibibytes(pid: int, file: str, *keys: str) -> list[int]:
    with suppress(OSError, IndexError):
        text = Path(f"/proc/{pid}/{file}").read_text()
        return [int(re.findall(rf"^{key}:\s*(\d+)", text, re.MULTILINE)[0]) for key in keys]
    return [0] * len(keys)


def _predict_once(bed: Testbed, run: Path, out: Path) -> Result:
    peaks, started, due = dict.fromkeys(("hosts", "hosts_own", "launcher"), 0), time.monotonic(), 0.0

    def watch(pid: int, _: str) -> None:
        nonlocal due
        seen = {"launcher": _kibibytes(pid, "status", "VmHWM")[0]}
        if time.monotonic() > due:
            due, sizes = time.monotonic() + MEMORY_SAMPLE_SECONDS, [[0, 0]]
            for index in range(len(bed.addresses)):
                with suppress(psutil.Error):
                    sizes += [
                        _kibibytes(p.pid, "smaps_rollup", "Pss", "Pss_File") for p in bed.processes(index)
                    ]
            total, of_files = np.sum(sizes, axis=0).tolist()
            seen |= {"hosts": total, "hosts_own": total - of_files}
        peaks.update({key: max(peaks[key], size) for key, size in seen.items()})

    printed = call(bed, ["predict", run, "--out", out], watch)
    seconds = time.monotonic() - started
    with np.load(out) as written:
        nodes = len(written["node_ids"])
    out.unlink()
    gibibytes = {f"{key}_gib": size / 2**20 for key, size in peaks.items()}
    return {"seconds_total": seconds, "nodes": nodes, "printed": printed, **gibibytes}


def predict(bench: Bench) -> None:
    """The model has 3 layers of 256. It is trained on one neighbour a layer, and predicts from all."""
    dataset = bench.options.dataset or "synthetic:products@1"
    brief = ["--epochs=1", "--fanout=1,1,1", "--batch-size=12500", "--cache=off", "--placement=colocate"]
    with hosts_with(UNLIMITED) as bed, tempfile.TemporaryDirectory() as scratch:
        trained = bench.run(bed, "--dataset", dataset, *brief, out=(run := Path(scratch, "run")))
        log(f"Trained in {trained['seconds_total']:.0f} s.")
        results = bench.rounds("predict", {dataset: partial(_predict_once, bed, run, Path(scratch, "a.npz"))})
    keys = ("seconds_total", "hosts_gib", "hosts_own_gib", "launcher_gib")
    table(
        "`predict` for every node, on unlimited links, with peak memory (the hosts' sampled every second)",
        ["", "Nodes", "Whole command, s", "All hosts, GiB", "Without mapped files, GiB", "Launcher, GiB"],
        [[name, f"{r[0]['nodes']:,}", *(spread(r, key, 2) for key in keys)] for name, r in results.items()],
    )


def show_tests(bench: Bench) -> None:
    results, key = bench.results.get(TEST, {}), "seconds_testing"
    base = middle(results[OURS], key) if OURS in results else None
    rows = [
        [n, spread(r, key, 1), f"{middle(r, key) / base:.1f}×" if base else ""] for n, r in results.items()
    ]
    table(TEST, ["", "Seconds", "Over ours"], rows)


def main() -> None:
    tests, parser = {f.__name__: f for f in (ours, peer, released)}, parser_for(__doc__)
    option = parser.add_argument
    option("names", nargs="+", choices=[*tests, "predict"], help="whose test to time, or `predict`")
    option("--released", type=os.path.abspath, metavar="PYTHON", help="one that has the release installed")
    option("--peer-batch-sizes", type=int, nargs="+", default=[100_000, 32_000], help="to try")
    option("--peer-samplers", type=int, default=0, help="processes per trainer")
    options = parser.parse_args()
    if "released" in options.names and not options.released:
        parser.error("The release's test needs --released.")
    with Bench(options) as bench:
        if chosen := [tests[name] for name in options.names if name in tests]:
            with hosts_with(UNEVEN) as bed:
                for test in chosen:
                    test(bench, bed)
            show_tests(bench)
        if "predict" in options.names:
            predict(bench)


if __name__ == "__main__":
    main()
