"""Whether a job's feature rows are worth compressing on its links."""

import numpy as np

from dgtp_launch.learning.rounding import Int8
from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.rows import RowFormat
from dgtp_launch.tasks.transport.compression import compress_rows

# At both ends together, as measured for docs/performance.md.
_CPU_SECONDS_PER_BYTE = 2e-9
_SAMPLE_BYTES_PER_PART = 1 << 18


def compressed_share(setup: Setup) -> float | None:
    """What compression leaves of the rows' bytes. None if it costs more time than the slowest link saves."""
    if not setup.job.compress or len(setup.hosts) == 1:
        return None
    types = range(len(setup.partition.types.node_types))
    if not len(sample := np.concatenate([_as_sent(setup, node_type).ravel() for node_type in types])):
        return None
    share = sum(map(len, compress_rows(sample))) / sample.nbytes
    slowest = min(min(host.in_bytes_per_second, host.out_bytes_per_second) for host in setup.hosts)
    return share if (1 - share) / slowest > _CPU_SECONDS_PER_BYTE else None


def cpu_seconds_per_sent_byte(share: float | None) -> float:
    """At each end. The work follows the rows' own size, so a byte that is left of sparse rows is dear."""
    return _CPU_SECONDS_PER_BYTE / 2 / share if share else 0.0


def _as_sent(setup: Setup, node_type: int) -> np.ndarray:
    form, rows = (
        RowFormat.of(setup.job, setup.partition),
        setup.data.some_rows(node_type, _SAMPLE_BYTES_PER_PART),
    )
    if form.is_quantised and form.widths[node_type]:
        return Int8(setup.data.column_scales[node_type]).packed(rows.astype(np.float32))
    with np.errstate(over="ignore"):  # features too large for float16 are reported through the loss
        return rows.astype(form.dtype)
