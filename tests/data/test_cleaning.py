import gc
import json
import os
import shutil
import socket
import time

import pytest

from dgtp_launch.data import cache, prepare
from dgtp_launch.data.upkeep import records
from dgtp_launch.data.upkeep.cleaning import clean_data
from dgtp_launch.report.folder import RunFolder
from dgtp_launch.run.inputs.data import data_for
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job
from dgtp_launch.spec.progress import Progress
from tests.data.helpers import ring_arrays, save_ring
from tests.data.ogb_folder import write_products
from tests.running import REPOSITORY, cli

KEY = "0123456789abcdef"
pytestmark = pytest.mark.usefixtures("without_dgl")


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "data"


@pytest.fixture
def made(partition_here, tmp_path):
    """The folder of a partition that no job uses any more."""

    def make(dataset=None, parts=2):
        folder = partition_here(dataset or save_ring(tmp_path / "ring.npz"), parts)[1]
        gc.collect()
        return folder

    return make


def run_of(folder, path, content="its data"):
    path.mkdir(parents=True)
    (path / "config.yaml").touch()
    (path / "data.json").write_text(json.dumps({"content": content}))
    # Real runs are not made within one tick of the file system's clock.
    os.utime(path / "data.json", ns=(0, time.time_ns()))
    records.record_run(folder, RunFolder(path), content)
    return path


def removed(data, *names, **flags):
    return {each.name for each in clean_data(data, names, **flags) if each.is_removed}


def goes_by(folder, data):
    """The mildest form of `clean` that would remove it."""
    forms = {"clean": {}, "--all": {"everything": True}, "name": {"names": [folder.name]}}
    for form, flags in forms.items():
        if any(e.is_removed and e.name == folder.name for e in clean_data(data, dry_run=True, **flags)):
            return form
    return "never"


def test_a_partition_stays_until_its_last_run_is_gone(made, data, tmp_path):
    folder = made()
    assert goes_by(folder, data) == "--all"
    for run in [run_of(folder, tmp_path / name) for name in ("a", "b\udcff")]:
        assert goes_by(folder, data) == "never"
        assert not removed(data, everything=True) | removed(data, folder.name)
        shutil.rmtree(run)
    assert removed(data, dry_run=True) == {folder.name} and cache.intact_partition(folder)
    assert removed(data) == {folder.name}
    assert not [path for path in data.glob("*/*") if path.is_dir()]
    assert made() == folder and goes_by(folder, data) == "--all"


def test_a_renamed_run_is_found_and_a_new_run_in_its_place_is_not_taken_for_it(made, data, tmp_path):
    run = run_of(folder := made(), tmp_path / "out/a").rename(tmp_path / "out/best")
    assert goes_by(folder, data) == "never"
    (tmp_path / "runs").mkdir()
    run = run.rename(tmp_path / "runs/best")
    assert goes_by(folder, data) == "never"
    shutil.rmtree(run)
    run_of(other := made(parts=3), tmp_path / "out/a", "other data")
    assert (goes_by(folder, data), goes_by(other, data)) == ("clean", "never")


def test_a_job_that_has_no_run_folder_yet_keeps_its_partition(partition_here, made, data, tmp_path):
    shutil.rmtree(run_of(folder := made(), tmp_path / "run"))
    in_use = partition_here(tmp_path / "ring.npz")
    assert in_use[1] == folder and goes_by(folder, data) == "never"
    del in_use
    gc.collect()
    assert goes_by(folder, data) == "clean"


def test_a_preparation_keeps_its_draft_and_its_download(partition_here, data, monkeypatch):
    write_products(data)
    records.record_download(data / "ogbn_products")
    build, seen = prepare.build_in_child, []

    def cleaning_meanwhile(*arguments):
        seen.extend(clean_data(data, everything=True))
        build(*arguments)

    monkeypatch.setattr(prepare, "build_in_child", cleaning_meanwhile)
    assert cache.intact_partition(partition_here("ogbn-products")[1])
    assert [(each.is_removed, each.reason) for each in seen] == [(False, "a job is using it now")] * 2


def test_what_became_of_its_files_decides(made, data, tmp_path):
    unused, asked = made(), made(tmp_path / "ring.npz", 3)
    records.record_asked(asked)
    shutil.rmtree(run_of(asked, tmp_path / "run"))
    assert goes_by(asked, data) == "--all"
    save_ring(tmp_path / "ring.npz", **ring_arrays(14))
    assert (goes_by(unused, data), goes_by(asked, data)) == ("clean", "name")
    (tmp_path / "ring.npz").unlink()
    assert goes_by(unused, data) == "name"
    assert removed(data, str(unused)) == {unused.name} and asked.exists()


def test_a_run_on_another_machine_or_a_damaged_record_counts(made, data, tmp_path, monkeypatch):
    shutil.rmtree(run_of(folder := made(), tmp_path / "run"))
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "another")
        assert goes_by(folder, data) == "name"
    records.Records(folder).claims()[0].write_text("{")
    assert goes_by(folder, data) == "name"
    shutil.rmtree(data / "uses")
    assert goes_by(folder, data) == "name"


@pytest.mark.parametrize("version", [1, 2])
def test_a_releases_partition_goes_only_by_name(partition_here, tmp_path, version):
    stored = shutil.copytree(REPOSITORY / f"tests/formats/version-{version}", tmp_path / "stored")
    data, run = stored / "data", RunFolder(stored / "run")
    (folder,) = (data / "partitions").iterdir()
    assert goes_by(folder, data) == "name"
    job = load_job(run.config, {"dataset": str(stored / "graph.npz"), "data_dir": data})
    assert data_for(job, 3, run, Progress()).folder == folder
    gc.collect()
    assert goes_by(folder, data) == "never"
    shutil.rmtree(run.path)
    assert goes_by(folder, data) == "name"  # The release's other run is still there.


def test_a_download_goes_only_if_it_is_ours_and_no_run_needs_it(made, data, tmp_path):
    write_products(data)
    folder, download = made("ogbn-products"), data / "ogbn_products"
    assert goes_by(download, data) == "name"
    records.record_download(download)
    run = run_of(folder, tmp_path / "run")
    assert goes_by(download, data) == "never"
    shutil.rmtree(run)
    assert removed(data) == {folder.name}
    assert removed(data, everything=True) == {download.name} and not download.exists()


def test_leftovers_go_and_nothing_of_the_users(data, tmp_path):
    old = [f"partitions/.g-2-{KEY}.draft/steps/a", f"partitions/g-2-{KEY}.log", f".inspect-{KEY}/a"]
    old += [
        ".ogbn_arxiv.zip.partial",
        ".reddit.unpacking/a",
        ".ind.cora.test.index.partial",
        f".removing-{KEY}/a",
    ]
    kept = [
        "notes.log",
        "partitions/mine/a",
        "partitions/.mine.draft/a",
        ".mine.zip.partial",
        "cora/edges.csv",
    ]
    kept += [f".inspect-{KEY[::-1]}/a", "staged/a", "../elsewhere/a", f"partitions/.busy-2-{KEY}.draft/a"]
    for name in old + kept:
        (data / name).parent.mkdir(parents=True, exist_ok=True)
        (data / name).write_text("content")
    os.utime(data / f".inspect-{KEY}", (0, 0))
    for link in ("ogbn_mag", f"partitions/.linked-2-{KEY}.draft"):
        (data / link).symlink_to(tmp_path / "elsewhere")
    # As a release does for a graph with edge data, this locks a twin.
    with cache.locked(data / f"partitions/busy-2-{KEY[::-1]}", Progress()):
        assert len(removed(data, everything=True)) == len(old)
    assert [name for name in old + kept if (data / name).exists()] == kept
    assert goes_by(data / "ogbn_mag", data) == "never"
    with pytest.raises(InputError, match="has nothing named elsewhere"):
        clean_data(data, ["../elsewhere"])


def test_the_command_needs_no_hosts(made, data, tmp_path):
    old, needed = made(), made(tmp_path / "ring.npz", 3)
    shutil.rmtree(run_of(old, tmp_path / "gone"))
    run_of(needed, tmp_path / "run")
    shown = cli("clean", "--data-dir", data).stdout
    assert f"removed {old.name} (" in shown and not old.exists()
    assert f"kept {needed.name} (" in shown and f"the run {tmp_path / 'run'} uses it" in shown
    cli("clean", needed.name, "--data-dir", data, status=1)
    assert cache.intact_partition(needed)


def test_cached_sentence_vectors_are_shown_and_go_only_by_name(data):
    (folder := data / "vectors").mkdir(parents=True)
    (folder / "0123.sqlite").write_text("vectors")
    assert goes_by(folder, data) == "name"
