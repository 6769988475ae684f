import numpy as np
import pytest

from tests.running import MODELS, SCATTERED, changed, train, write_graph
from tests.testbed import testbed


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(autouse=True)
def _private_data(data_dir, monkeypatch):
    monkeypatch.setenv("DGTP_DATA_DIR", str(data_dir))


@pytest.fixture(scope="session")
def graph(tmp_path_factory):
    return write_graph(tmp_path_factory.mktemp("graph") / "small.npz")


@pytest.fixture(scope="session")
def small_job(graph, data_dir):
    """Eight iterations an epoch, the last of them short."""
    sizes = ["--workers", 2, "--batch-size", 16, "--hidden", 32, "--fanout", "3,4", "--lr", 0.01]
    return ["--dataset", graph, "--data-dir", data_dir, *sizes, "--epochs", 3, "--profile-iterations", 12]


@pytest.fixture
def model(tmp_path):
    """From a class name in tests/models.py to the flags that use it."""
    file = tmp_path / "my model.py"
    file.write_text(MODELS.read_text().replace('Path("FOLDER")', f"Path({str(tmp_path)!r})"))
    return lambda name: ["--model", f"{file}:{name}"]


@pytest.fixture(scope="session")
def two_hosts(tmp_path_factory):
    with testbed(tmp_path_factory.mktemp("two"), "1gbit,200mbit") as bed:
        yield bed


@pytest.fixture(scope="session")
def four_hosts(tmp_path_factory):
    with testbed(tmp_path_factory.mktemp("four"), "1gbit,1gbit,200mbit,200mbit") as bed:
        yield bed


@pytest.fixture(scope="session")
def prices(tmp_path_factory, graph):
    """Two targets, in units far from 0 and 1."""
    group = np.load(graph)["label"]
    return changed(
        graph,
        tmp_path_factory.mktemp("prices") / "g.npz",
        label=np.stack([5e5 + 1e4 * group, group % 2 / 50], 1),
    )


@pytest.fixture(scope="session")
def regression(tmp_path_factory, small_job, prices):
    run = tmp_path_factory.mktemp("regression") / "run"
    controls = ["--optimizer", "adamw", "--lr-schedule", "cosine", "--metric", "rmse", "--evaluation", "full"]
    train(run, *small_job, *SCATTERED, "--dataset", prices, "--task", "regress", *controls, "--tensorboard")
    return run


@pytest.fixture(scope="session")
def link_job(small_job):
    return [*small_job, "--task", "link", "--batch-size", 150, "--negatives", 2, "--hidden", 8, "--epochs", 2]


@pytest.fixture(scope="session")
def links(tmp_path_factory, link_job):
    run = tmp_path_factory.mktemp("links") / "run"
    train(run, *link_job, *SCATTERED)
    return run
