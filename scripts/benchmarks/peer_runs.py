"""Stock DistDGL on a testbed, with its results in the form of our summary."""

import sys
from pathlib import Path
from statistics import fmean
from typing import Any

import psutil

from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.data.partition import Partition
from dgtp_launch.spec.data.preparation import Preparation
from dgtp_launch.spec.files.stored import default_data_dir
from scripts.benchmarks.commands import Result, stolen_since
from scripts.benchmarks.distdgl_peer import run_distdgl
from tests.testbed import Testbed

PEER = "DistDGL"
WARM_UP_ITERATIONS = 4


def shared_partition(dataset: str, parts: int = 4) -> tuple[Partition, Path]:
    """The partition that our runs will use, and its description for DGL."""
    how = Preparation(dgl_copy="yes")
    partition, folder = prepare_partition(DataOptions(dataset=dataset), parts, default_data_dir(), how=how)
    assert partition.dgl_config
    return partition, folder / partition.dgl_config


def run_peer(bed: Testbed, dgl_config: Path, samplers: int, iterations: int, **settings: Any) -> Result:
    settings = {"batch_size": 300, "evaluate": False, **settings, "iterations": iterations}
    cpu_before = psutil.cpu_times()
    found = run_distdgl(
        bed.addresses, bed.ssh_config, sys.executable, dgl_config, num_samplers=samplers, **settings
    )
    validations = zip(found["valid_accuracies"], found["validation_seconds"], strict=True)
    return found | {
        "stolen": stolen_since(cpu_before),
        "seconds_per_iteration": fmean(found["iteration_seconds"][min(WARM_UP_ITERATIONS, iterations - 1) :]),
        "hosts": [use | {"memory_bytes": use["peak_memory_bytes"]} for use in found["hosts"].values()],
        "epochs": [{"valid_accuracy": accuracy, "seconds": seconds} for accuracy, seconds in validations],
        "samplers": samplers,
    }
