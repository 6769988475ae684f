import pytest

from dgtp_launch.data.prepare import check_dataset
from dgtp_launch.data.sources import parse_dataset
from dgtp_launch.spec.dataset import DataOptions
from dgtp_launch.spec.errors import InputError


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
