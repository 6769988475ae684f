import pytest

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job

CLEAN = "lr: 0.001\nbatch_size: 300\nfanout: [5, 10]\nshaping: 'off'\ndemands: {sampler: {mem: 7GB}}\n"
BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **flags):
        (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
        return load_job(tmp_path / "job.yaml", flags)

    return load


def test_the_defaults_are_the_papers():
    job = load_job(None, {"dataset": "reddit"})
    assert (job.hidden, job.fanout, job.batch_size, job.lr) == (256, [5, 10, 15], 2000, 0.001)
    assert (job.samplers_per_worker, job.parameter_servers, job.profile_iterations) == (2, 1, 50)


def test_a_file_as_people_save_it(load):
    messy = "LR:\t1e-3\r\nBatch-Size: 300 \r\nfanout: 5, 10\r\nshaping: Off\r\nepochs:\r\n"
    messy += "demands:\r\n\tSampler:\r\n\t\tmem: 7 GiB\r\n"
    assert load(messy, "utf-16") == load(CLEAN)


def test_flags_override_the_file(load):
    job = load(CLEAN, batch_size="20", lr=None)
    assert (job.batch_size, job.lr) == (20, 0.001)


def test_paths_count_from_the_files_folder(load, tmp_path):
    (tmp_path / "g.npz").touch()
    job = load("hosts: h.txt\ndataset: g.npz\nmodel: m.py:Net")
    assert (job.hosts, job.dataset, job.model) == (
        tmp_path / "h.txt",
        f"{tmp_path}/g.npz",
        f"{tmp_path}/m.py:Net",
    )


def test_the_resolved_file_reads_back(load):
    job = load(CLEAN, cache="1.5GB", hosts="my hosts: #1.txt")
    assert load(job.to_yaml()) == job


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("epocs: 3", "unknown key epocs. Did you mean epochs?"),
        ("demands: {sampler: {cpu: 1}}", "demands.sampler has the unknown key cpu. Did you mean cpus?"),
        ("lr: 1\nLR: 2", "line 2: lr is given twice"),
        ("cache: 5", "cache 5 has no unit"),
        ("target_accuracy: 90", "less than or equal to 1"),
        ("model: net.py", "Write FILE.py:NAME"),
        ("fanout: [5", "not valid YAML"),
        ("# nothing", "is empty"),
        ("- a\n- b", "is not a job file"),
        ("lr: !!python/object/apply:os.getpid []", "lr [] is not valid"),
        ("a: &a [*a]", "levels deep"),
        pytest.param("a: " + "[" * 5000, "levels deep", id="deep"),
        pytest.param(BOMB, "Use fewer aliases", id="aliases"),
    ],
)
def test_refusals(load, text, words):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert words in str(refusal.value)


def test_data_and_models_that_are_paths_count_from_the_job_file(tmp_path):
    (tmp_path / "graph").mkdir()
    (tmp_path / "cora").mkdir()

    def loaded(text, **flags):
        (tmp_path / "job.yaml").write_text(text)
        return load_job(tmp_path / "job.yaml", flags)

    job = loaded("dataset: graph\nfeatures: a, rows.npy\nmodel: gcn\nmodel_arg: {heads: 4}")
    assert (job.dataset, job.features) == (str(tmp_path / "graph"), ["a", str(tmp_path / "rows.npy")])
    assert (job.model, job.model_arg) == ("gcn", ["heads=4"])
    job = loaded("dataset: cora\nmodel: torch_geometric.nn.models:GAT")
    assert (job.dataset, job.model) == ("cora", "torch_geometric.nn.models:GAT")
    assert loaded("dataset: cora", nodes="n.csv").dataset is None
    assert loaded("nodes: n.csv\nedges: e.csv", dataset="cora").edges is None
