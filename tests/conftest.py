import os
from pathlib import Path

import pytest
from hypothesis import settings

REPOSITORY = Path(__file__).parent.parent

os.environ["DGLBACKEND"] = "pytorch"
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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    # The public graphs are not part of the repository, so their absence stays a skip.
    if report.skipped and item.config.getoption("--all") and "DGTP_TEST_GRAPHS" not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"With --all, a skip is a failure: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def graphs():
    folder = (REPOSITORY / os.environ.get("DGTP_TEST_GRAPHS", "../shared/graphs")).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public graphs in {folder}; set DGTP_TEST_GRAPHS")
    return folder
