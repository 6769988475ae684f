import importlib.util
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

REPOSITORY = Path(__file__).parent.parent

os.environ["DGLBACKEND"] = "pytorch"
os.environ["DGTP_TORCH_CPU_INDEX"] = "off"  # no test may ask torch's own server
for name in [name for name in os.environ if name.startswith("SLURM")]:
    del os.environ[name]  # nor use an allocation in which the tests happen to run
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the root and slow tests; a skip fails")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--all"):
        return
    left_out = [item for item in items if item.get_closest_marker("root") or item.get_closest_marker("slow")]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


def _may_skip(reason):
    """The public graphs are not part of the repository, and DGL does not exist for every Python."""
    lacks_dgl = sys.version_info >= (3, 12) and not importlib.util.find_spec("dgl")
    return "DGTP_TEST_GRAPHS" in reason or (lacks_dgl and "could not import 'dgl" in reason)


def _forbid_skip(report, config):
    if report.skipped and config.getoption("--all") and not _may_skip(str(report.longrepr)):
        report.outcome = "failed"
        report.longrepr = f"With --all, a skip is a failure: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _forbid_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """A file can skip itself as a whole."""
    return _forbid_skip((yield), collector.config)


@pytest.fixture(scope="session")
def graphs():
    folder = (REPOSITORY / os.environ.get("DGTP_TEST_GRAPHS", "../shared/graphs")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public graphs in {folder}; set DGTP_TEST_GRAPHS")
    return folder
