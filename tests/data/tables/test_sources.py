import pytest

from dgtp_launch.data.locate import parse_dataset
from dgtp_launch.data.prepare import check_dataset
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import read_hosts
from dgtp_launch.spec.job import load_job
from tests.data.helpers import read_data


@pytest.mark.parametrize(
    ("dataset", "kind", "name"),
    [
        (None, "demo", "demo"),
        (" Cora ", "dgl-set", "cora"),
        ("ogbn-papers100m", "ogb", "ogbn-papers100M"),
        ("synthetic:products@0.10", "synthetic", "synthetic-products-0.1"),
        ("Synthetic:ogbn-arxiv", "synthetic", "synthetic-arxiv-1"),
    ],
)
def test_names(dataset, kind, name):
    source = parse_dataset(dataset)
    assert (source.kind, source.name) == (kind, name)


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        ("ogbn-product", "Did you mean ogbn-products?"),
        ("ogbn_arxiv", "Did you mean ogbn-arxiv?"),
        ("products@0.1", "Did you mean synthetic:products@0.1?"),
        ("synthetic:redit@1", "Did you mean reddit?"),
        ("synthetic:products@0", "needs a scale"),
        ("synthetic:products@nan", "needs a scale"),
        ("synthetic:products@1e300", "needs a scale"),
        ("synthetic:products@0,1", "needs a scale"),
        ("missing.npz", "does not exist"),
        ("", "is empty"),
        ("a/" + "b" * 5000, "Check the path"),
        ("a/\0", "Check the path"),
        ("/dev/null", "not a regular file"),
        (__file__, "not a form of data set"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_name_is_refused_with_its_fix(dataset, message):
    with pytest.raises(InputError) as refusal:
        check_dataset(DataOptions(dataset=dataset))
    assert message in str(refusal.value)


def test_a_folder_is_checked_for_its_files(tmp_path):
    with pytest.raises(InputError, match=r"has no meta\.yaml"):
        check_dataset(DataOptions(dataset=str(tmp_path)))
    (tmp_path / "meta.yaml").write_text("node_data:\n- file_name: people.csv\n")
    with pytest.raises(InputError, match=r"has no file people\.csv"):
        check_dataset(DataOptions(dataset=str(tmp_path)))


def test_any_file_name_gives_a_safe_name(tmp_path):
    path = tmp_path / "-my $(graph) 'v2'.npz"
    path.touch()
    assert parse_dataset(str(path)).name == "my_graph_v2"


def test_a_folder_without_tables_is_not_taken_for_a_partition(tmp_path):
    (tmp_path / "features.json").write_text('{"0": [1]}')
    with pytest.raises(InputError, match=r"edges\.csv or train\.txt.*It has: features\.json"):
        parse_dataset(str(tmp_path))


def test_two_tables_for_one_role_are_refused(tmp_path):
    for name in ("nodes.tsv", "nodes.parquet", "my_edges.csv.gz"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match=r"could be the nodes.*Choose with --nodes"):
        check_dataset(DataOptions(dataset=str(tmp_path)))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"edges": __file__}, "no labels. Add --nodes"),
        ({"nodes": __file__}, "--nodes needs --edges"),
        ({"nodes": __file__, "edges": __file__, "dataset": "cora"}, "take the place of --dataset"),
        ({"nodes": __file__, "edges": __file__, "features": ["no.npy"]}, "no.npy does not exist"),
    ],
)
def test_tables_come_in_pairs(flags, message):
    with pytest.raises(InputError, match=message):
        read_data(**flags)


def test_a_legacy_code_page_in_a_comment_changes_nothing(tmp_path):
    file = tmp_path / "settings"
    file.write_bytes("# Büro\nnode1 bw=1gbit  # Jörg's\n".encode("cp1252"))
    assert [host.name for host in read_hosts(file)] == ["node1"]
    file.write_bytes("epochs: 3 # größer\n".encode("cp1252"))
    assert load_job(file, {}).epochs == 3
    for value in ("Größe", "'a # Größe'", "a#Größe"):
        file.write_bytes(f"epochs: 3\nlabel: {value}\n".encode("cp1252"))
        with pytest.raises(InputError, match="line 2: this is not UTF-8"):
            load_job(file, {})
