"""The CPU time of a message between two hosts, with and without sealing and compression.

Both ends run in this process and talk over loopback, so a figure is the sender's and the receiver's together,
with the kernel's share. The rows are generated normal float32 numbers.
"""

import statistics
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from dgtp_launch.tasks.transport.channel import ROWS, Channel
from dgtp_launch.tasks.transport.compression import CompressedChannel
from scripts.benchmarks.harness import table
from tests.tasks.transport.linked import in_background, linked

WIDTH = 100
SMALL_ROWS, LARGE_ROWS = 2, 10_000


def exchange_seconds(asker: Channel, store: Channel, rows: int, count: int) -> float:
    """For a request and its answer. The median of five rounds."""
    features, rounds = np.random.default_rng(0).standard_normal((rows, WIDTH), np.float32), []

    def serve() -> None:
        for _ in range(5 * count):
            store.send(store.receive().iteration, {ROWS: features})

    in_background(serve)
    for _ in range(5):
        started = time.process_time()
        for iteration in range(count):
            asker.send(iteration, {"nodes": np.zeros(SMALL_ROWS, np.int32)})
            asker.receive()
        rounds.append((time.process_time() - started) / count)
    return statistics.median(rounds)


def main() -> None:
    lines = []
    for compress in (False, True):
        for encrypt in (False, True):
            ends = [end.channel for end in linked(encrypt=encrypt)]
            asker, store = (CompressedChannel(end, 1) if compress else end for end in ends)
            asker.listen(in_background)
            small = exchange_seconds(asker, store, SMALL_ROWS, 200)
            large = exchange_seconds(asker, store, LARGE_ROWS, 8)
            per_byte = (large - small) / (4 * WIDTH * (LARGE_ROWS - SMALL_ROWS))
            lines.append([encrypt, compress, f"{small / 2 * 1e6:.0f}", f"{per_byte * 1e9:.2f}"])
    table("CPU time at both ends", ["Sealed", "Compressed", "µs per message", "ns per byte"], lines)


if __name__ == "__main__":
    main()
