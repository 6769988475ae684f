"""Sending each host its part of the graph over the control channel, once."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from dgtp_launch.cluster.cluster import Cluster, results
from dgtp_launch.cluster.connection import AgentConnection
from dgtp_launch.spec.control.message import (
    Reply,
)
from dgtp_launch.spec.control.requests import (
    AppendToFile,
    CheckSpace,
    OfferFile,
    SealFile,
)
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.files.units import format_size
from dgtp_launch.spec.partition import ArrayFile, Partition
from dgtp_launch.spec.progress import Progress

_CHUNK_BYTES = 1 << 19
_CHUNKS_IN_FLIGHT = 8


def _send_file(
    agent: AgentConnection, path: Path, file: ArrayFile, count: Callable[[int, bool], None]
) -> bool:
    """Whether the host now has an intact copy. `count` hears of bytes, and whether they were sent."""
    offset = agent.call(OfferFile(sha256=file.sha256, size_bytes=file.size_bytes)).result().offset
    count(file.size_bytes if offset is None else offset, False)
    if offset is None:
        return True
    in_flight: deque[Future[Reply]] = deque()
    with path.open("rb") as source:
        source.seek(offset)
        while chunk := source.read(_CHUNK_BYTES):
            in_flight.append(agent.call(AppendToFile(blob=chunk)))
            if len(in_flight) > _CHUNKS_IN_FLIGHT:
                in_flight.popleft().result()
            count(len(chunk), True)
    results(in_flight)
    return agent.call(SealFile()).result().intact


def stage(cluster: Cluster, partition: Partition, folder: Path, progress: Progress) -> None:
    wanted = [
        {name: partition.files[name] for name in partition.arrays_for(i)} for i in range(partition.parts)
    ]
    results(
        agent.call(CheckSpace(sizes={file.sha256: file.size_bytes for file in files.values()}))
        for agent, files in zip(cluster.agents, wanted, strict=True)
    )
    total_bytes = sum(file.size_bytes for files in wanted for file in files.values())
    lock, done_bytes, sent_bytes = threading.Lock(), 0, 0
    with progress.bar("Staging", total_bytes) as bar:

        def count(size_bytes: int, sent: bool) -> None:
            nonlocal done_bytes, sent_bytes
            with lock:
                done_bytes += size_bytes
                sent_bytes += size_bytes if sent else 0
                bar.update(min(done_bytes, total_bytes), f"{format_size(sent_bytes)} sent")

        def stage_host(agent: AgentConnection, files: dict[str, ArrayFile]) -> None:
            for name, file in files.items():
                path = folder / f"{name}.npy"
                # The first try may have continued a copy that was already wrong.
                if not any(_send_file(agent, path, file, count) for _ in range(2)):
                    raise InputError(
                        f"The partition is damaged: {path} does not match its checksum. "
                        f"Delete {folder}, and the next run makes it again."
                    )

        pool = ThreadPoolExecutor(partition.parts)
        try:
            results(pool.submit(stage_host, *each) for each in zip(cluster.agents, wanted, strict=True))
        finally:
            pool.shutdown(wait=False)  # after a failure, closing the cluster ends the other transfers
