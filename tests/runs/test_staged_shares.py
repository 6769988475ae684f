"""What lies on each host's disk after a run."""

from collections import Counter

import numpy as np
import pytest

from tests.reference import setup_of
from tests.running import assert_clean, records, train


def rows_of(arrays):
    return Counter(tuple(row) for array in arrays for row in array.tolist())


@pytest.mark.root
@pytest.mark.slow
def test_a_host_receives_only_its_own_parts_links_and_negatives(tmp_path, two_hosts, small_job):
    lines = two_hosts.hosts_file.read_text().splitlines()
    hosts = tmp_path / "hosts.txt"
    hosts.write_text("".join(f"{line} data_dir={tmp_path}/host{i}\n" for i, line in enumerate(lines)))
    job = [
        *small_job,
        "--task",
        "link",
        "--batch-size",
        150,
        "--epochs",
        1,
        "--parts",
        4,
        "--stores",
        "fixed",
    ]
    train(run := tmp_path / "run", "--hosts", hosts, "--ssh-config", two_hosts.ssh_config, *job)

    data, pairs = setup_of(run).data, []
    partition = data.partition
    links = np.vstack([data.array(f"{split}_edges") for split in ("train", "valid", "test")])
    negatives = rows_of(data.array(f"{split}_negatives") for split in ("valid", "test"))
    owners = np.searchsorted(partition.boundaries, links[:, 0], "right") - 1
    for host in range(2):
        own = {
            partition.files[name].sha256 for part in (host, host + 2) for name in partition.own_arrays(part)
        }
        staged = {path.name: np.load(path) for path in (tmp_path / f"host{host}/staged").iterdir()}
        assert own <= staged.keys()
        pairs.append(rows_of(array for name, array in staged.items() if name not in own))
        assert pairs[host] - negatives == rows_of([links[owners % 2 == host]])
        assert 0.25 < (pairs[host] & negatives).total() / negatives.total() < 0.75
    assert pairs[0] + pairs[1] == rows_of([links]) + negatives
    assert len(records(run, "epoch")) == 1
    assert_clean(two_hosts)
