"""How numbers, text, dates and many categories become features, and are made again for a model."""

import re
import unicodedata
from uuid import UUID

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from dgtp_launch.data.account import Account
from dgtp_launch.data.columns.arrays import Arrays
from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.encoders import choice, features, text
from dgtp_launch.data.encoders.ngrams import ngram_hashes
from dgtp_launch.data.ingest.checks import Checker
from dgtp_launch.data.prepare import prepare_partition
from dgtp_launch.data.schema import NodeTable
from dgtp_launch.data.schema_file import save_schema
from dgtp_launch.spec.data.dataset import DataOptions, Encoding
from dgtp_launch.spec.errors import InputError
from tests.data.helpers import read_data

ROWS = 1200
RANDOM = np.random.default_rng(0)
LABELS = RANDOM.integers(2, size=ROWS)
NORMAL = RANDOM.normal(size=ROWS)
NUMBERS = {
    "age": 40 + 12 * NORMAL,
    "income": np.exp(10 + 3 * RANDOM.normal(size=ROWS)),
    "flag": RANDOM.integers(2, size=ROWS) * 1.0,
    "rare": (RANDOM.random(ROWS) < 0.02) * 1.0,
    "tiny": 1e-12 * RANDOM.normal(size=ROWS),
    "time": 1.7e9 + RANDOM.random(ROWS) * 5000,
    "millis": RANDOM.choice(9 * 10**6, ROWS, replace=False) * 1.0,
}


def phrases(first, second, joint=" "):
    """Three words each, of which the first tells the label."""
    return [
        joint.join([RANDOM.choice(first[label::2]), *RANDOM.choice(second, 2)]) for label in LABELS.tolist()
    ]


FILLERS = [a + b + c for a in "bdfgk" for b in "aeiou" for c in "lmnrst"]
NAMES = phrases(["Ministry", "Bakery", "Council", "Garage"], FILLERS)
DAYS = (np.datetime64("2020-01-01") + RANDOM.integers(900, size=ROWS)).astype(str).tolist()
CODES = RANDOM.integers(300, size=ROWS)
MIXED = {"age": NUMBERS["age"], "income": NUMBERS["income"], "name": NAMES, "joined": DAYS}
MIXED["zone"] = [f"z{code}" for code in CODES]


@pytest.fixture
def read(save):
    def read(columns, schema=None, **flags):
        rows = len(next(iter(columns.values())))
        nodes = save("nodes.parquet", {"id": np.arange(rows), "label": LABELS[:rows]} | columns)
        edges = save("edges.csv", "source,target\n0,1\n1,2\n")
        if schema is None:
            return read_data(nodes=nodes, edges=edges, **flags)
        tables = f"node_data:\n- file_name: nodes.parquet\n  columns: {schema}\n"
        tables += "edge_data: [{file_name: edges.csv}]"
        return read_data(save("graph.yaml", tables), **flags)

    return read


def kinds(graph):
    return {source.name: source.kind for source in graph.reading.encoding.sources}


def methods(graph):
    return {each.name: each.scaling and each.scaling.method for each in graph.reading.encoding.sources}


def accuracy(graph):
    rows, (train, valid) = graph.feature_rows(), (graph.splits[each] for each in ("train", "valid"))
    return (
        LogisticRegression(C=10).fit(rows[train], graph.labels[train]).score(rows[valid], graph.labels[valid])
    )


def test_auto_mends_only_the_columns_that_need_it(read):
    graph = read(NUMBERS | {"fine": NORMAL, "vector": [[1e6, n] for n in range(ROWS)]})
    mended = {
        "age": "standard",
        "income": "ranks",
        "tiny": "standard",
        "time": "standard",
        "millis": "standard",
    }
    assert methods(graph) == mended | dict.fromkeys(["flag", "rare", "fine", "vector"])
    assert (
        "Scaled: age, tiny, time, millis standardised; income ranked, for a heavy tail."
        in graph.reading.lines
    )
    rows = graph.feature_rows()
    np.testing.assert_allclose(rows[:, [0, 1, 4, 5]].std(axis=0), 1, atol=0.05)
    assert (np.diff(rows[np.argsort(NUMBERS["income"]), 1]) >= 0).all()
    assert len(np.unique(rows[:, 5])) > ROWS - 10  # As float32, the times would have 40 values.
    assert np.array_equal(rows[:, 7], NORMAL.astype(np.float32))


@pytest.mark.parametrize("scale", ["auto", "standard"])
@pytest.mark.parametrize("factor", [7, 1e3, 1e7])
def test_a_columns_unit_changes_nothing(read, scale, factor):
    before = read(NUMBERS, scale=scale).feature_rows()
    after = read({name: factor * values for name, values in NUMBERS.items()}, scale=scale).feature_rows()
    np.testing.assert_allclose(after, before, atol=1e-4)


def test_no_unit_leaves_a_column_far_from_the_usual_size(read):
    rows = read(
        {f"c{n}": factor * NORMAL for n, factor in enumerate(np.geomspace(1e-3, 1e7, 40))}
    ).feature_rows()
    assert 0.25 <= rows.std(axis=0).min() <= rows.std(axis=0).max() <= 4


def test_standard_is_scikit_learns_and_reaches_arrays(read, tmp_path):
    columns = NUMBERS | {"gaps": np.where(LABELS, np.nan, NORMAL), "same": np.full(ROWS, 0.1)}
    expected = np.nan_to_num(StandardScaler().fit_transform(np.column_stack(list(columns.values()))))
    np.testing.assert_allclose(read(columns, scale="standard").feature_rows(), expected, atol=1e-4)

    matrix = np.column_stack([NUMBERS["age"], NUMBERS["income"]]).astype(np.float32)
    np.savez(path := tmp_path / "graph.npz", feat=matrix, label=LABELS, edges=[[0, 1]])
    assert np.array_equal(read_data(path).feature_rows(), matrix)
    trained = read_data(path, scale="standard")
    np.testing.assert_allclose(trained.feature_rows(), StandardScaler().fit_transform(matrix), atol=1e-4)
    np.savez(path, feat=matrix[:9], edges=[[0, 1]])
    newer = read_data(path, for_prediction=trained.reading.encoding)
    assert np.array_equal(newer.feature_rows(), trained.feature_rows()[:9])


@pytest.mark.parametrize("flags", [{"scale": "off", "features": ["age", "income"]}, {"as_format_3": True}])
def test_the_released_features_are_still_to_be_had(read, flags):
    expected = np.column_stack([MIXED["age"], MIXED["income"]]).astype(np.float32)
    assert np.array_equal(read(MIXED, **flags).feature_rows(), expected)


def test_a_named_column_of_phrases_is_categories_as_released_only_where_that_is_promised(read):
    found = [
        kinds(read(MIXED, features=["name"], **flags))["name"]
        for flags in (
            {},
            {"scale": "off"},
            {"edge_data": True},
            {"text": "off"},
            {"edge_data": True, "text": "hash"},
        )
    ]
    assert found == ["text", "categories", "categories", "categories", "text"]


def test_text_dates_and_many_categories_are_features_but_not_for_a_users_model(read):
    numbers = {"age": "numbers", "income": "numbers"}
    assert kinds(read(MIXED)) == numbers | {"name": "text", "joined": "dates", "zone": "hashed"}
    assert "name" not in kinds(read(MIXED, text="off"))
    own = read(MIXED, edge_data=True)
    assert kinds(own) == numbers
    assert "Your own model does not get name, joined, zone" in " ".join(own.reading.lines)
    assert kinds(read(MIXED, edge_data=True, text="hash")) == numbers | {"name": "text"}
    assert kinds(read(MIXED, "{joined: dates}", edge_data=True)) == numbers | {"joined": "dates"}


def test_named_features_get_text_beside_them_only_when_asked(read):
    columns = {"feat": [[1.0, 2.0]] * ROWS, "name": NAMES, "joined": DAYS}
    assert (list(kinds(read(columns))), list(kinds(read(columns, text="hash")))) == (
        ["feat"],
        ["feat", "name"],
    )
    assert "--text hash changes nothing" in read({"age": NORMAL}, text="hash").reading.warnings[0]


def test_the_two_kinds_of_model_do_not_share_a_partition_with_other_columns(read, tmp_path):
    read(MIXED)
    files = {"nodes": tmp_path / "nodes.parquet", "edges": tmp_path / "edges.csv"}
    own, built_in, again = (
        prepare_partition(DataOptions(**files, edge_data=is_own), 1, tmp_path / "data")[0].feature_width
        for is_own in (True, False, True)
    )
    assert own == again == 2 < built_in


KEYS = {
    "uuid": [str(UUID(bytes=RANDOM.bytes(16))) for _ in range(ROWS)],
    "link": [f"https://example.org/wiki/{name.replace(' ', '_')}" for name in NAMES],
    "mail": [f"{name.replace(' ', '.')}@example.org" for name in NAMES],
    "numbered": [f"Page number {n}" for n in range(ROWS)],
    "plate": [f"AB{n} {n}CD" for n in range(ROWS)],
    "shop_id": [f"s{code}" for code in CODES],
}


def test_keys_are_no_text(read):
    assert kinds(read(KEYS | {"age": NORMAL})) == {"age": "numbers"}


SCRIPTS = {
    "Latin": NAMES,
    "Cyrillic": phrases(["Министерство", "Пекарня"], [a + b + "л" for a in "бвгджзкмн" for b in "аеиоу"]),
    "Devanagari": phrases(["मंत्रालय", "बेकरी"], [a + b + "ल" for a in "कखगघचछजझट" for b in "ािीुू"]),
    "Han": phrases(["政府", "面包"], [chr(0x4E00 + n) + chr(0x5E00 + n) for n in range(60)], ""),
    "Thai": phrases(["กระทรวง", "ขนมปัง"], [a + b + "น" for a in "คจชดตทบปพ" for b in "าิีุู"], ""),
}


@pytest.mark.parametrize("script", SCRIPTS)
def test_text_in_any_script_tells_its_label(read, script):
    graph = read({"name": SCRIPTS[script]})
    assert (kinds(graph), graph.feature_dtype) == ({"name": "text"}, np.float16)
    assert accuracy(graph) > 0.97


def plain_ngrams(cell):
    letters = unicodedata.normalize("NFKC", cell).lower()
    words = re.findall(r"[^\W_]+", letters)
    grams = {f" {word} "[n : n + 4] for word in words for n in range(len(word) - 1)}
    wide = {word[n : n + k] for word in words for k in (1, 2) for n in range(len(word) - k + 1)}
    return {("word", word) for word in words} | grams | {each for each in wide if min(each) >= "\u2e80"}


def test_texts_share_the_ngrams_that_a_plain_reference_finds():
    alphabet = [*"abAB1 -é中国", "e\u0301", "\uff41"]
    cells = ["".join(RANDOM.choice(alphabet, RANDOM.integers(14))) for _ in range(120)]
    owners, hashes = ngram_hashes(cells)
    ours, plain = (
        [set(hashes[owners == n].tolist()) for n in range(len(cells))],
        list(map(plain_ngrams, cells)),
    )
    assert [[len(a & b) for a in ours] for b in ours] == [[len(a & b) for a in plain] for b in plain]


def test_the_hashes_that_saved_models_rely_on_stay():
    assert ngram_hashes(["Graph 图表"])[1].tolist() == [
        *(98341349, 387715010, 1261160691, 1578271826, 1794907782),
        *(1996020378, 2052020771, 2322007233, 2902948390, 3708454914),
    ]
    zones = choice.restored(Encoding(sources=[{"name": "z", "kind": "hashed", "width": 512}]).sources[0])
    assert np.flatnonzero(zones.apply(Arrays.of("rows", {"z": np.array(["Leeds"])}))).tolist() == [69, 483]


def test_many_nodes_get_narrower_text(read, monkeypatch):
    monkeypatch.setattr(choice, "_HASHED_VALUES", 2 * 128 * ROWS)
    graph = read({"name": NAMES, "zone": MIXED["zone"]})
    assert [each.width for each in graph.reading.encoding.sources] == [128, 128]


def test_many_categories_and_tags_stay_apart(read):
    tags = [f"t{a}|t{b}" for a, b in zip(CODES, CODES[::-1], strict=True)]
    for cells in (MIXED["zone"], tags):
        graph = read({"zone": cells})
        different = {frozenset(cell.split("|")) for cell in cells}
        assert (kinds(graph), graph.feature_dtype) == ({"zone": "hashed"}, np.uint8)
        assert len(np.unique(graph.feature_rows(), axis=0)) == len(different)


def test_a_date_is_its_time_and_its_place_in_each_cycle(read):
    graph = read({"joined": [*DAYS[:-1], "NA"]})
    rows, days = graph.feature_rows(), np.array(DAYS[:-1], "datetime64[D]").astype(float)
    assert graph.reading.encoding.sources[0].cycles == ["year", "week"]
    np.testing.assert_allclose(rows[:-1, 0], (days - days.mean()) / days.std(), atol=1e-5)
    np.testing.assert_allclose(rows[:-1, 2], np.sin(2 * np.pi * days / 7), atol=1e-5)
    assert not rows[-1].any()
    stamps = read({"joined": np.array([*DAYS[:-1], "NaT"], "datetime64[us]")})
    assert np.array_equal(stamps.feature_rows(), rows)


def test_one_instant_has_one_row_however_it_is_written(read):
    same = ["2024-03-31 12:00", "2024-03-31T12:00:00.25", "2024-03-31T12:00:00Z", "2024-03-31 14:00:00+02:00"]
    rows = read({"seen": [*same, "1024-01-01"]}).feature_rows()
    assert len(np.unique(rows[:4], axis=0)) == 1 and rows[4, 0] < rows[0, 0]
    assert read({"at": ["06:00", "12:00:00", "18:00"]}).feature_rows().ravel().astype(float).round(
        2
    ).tolist() == [
        -1.22,
        0,
        1.22,
    ]


def test_a_date_that_only_one_class_has_is_a_leak(read):
    (warning,) = read({"joined": DAYS, "left": np.where(LABELS, DAYS, "")}).reading.warnings
    assert "left tells label" in warning


def test_a_bad_date_stops_only_a_job_that_asked_for_the_column(read):
    columns = {"age": NORMAL, "joined": [*DAYS[:-1], "2021-02-30"]}
    graph = read(columns)
    assert list(kinds(graph)) == ["age"] and "'2021-02-30', which is no date" in graph.reading.warnings[0]
    with pytest.raises(InputError, match="row 1200: joined is '2021-02-30', which is no date"):
        read(columns, features=["joined"])


def test_a_model_gets_the_rows_of_training_whatever_the_flags_and_the_other_rows(read, tmp_path):
    trained = read(MIXED)
    expected = trained.feature_rows()[:5]
    encoding = Encoding.model_validate_json(trained.reading.encoding.model_dump_json())
    few = {name: cells[:5] for name, cells in MIXED.items()}
    assert np.array_equal(
        read(few, for_prediction=encoding, scale="off", text="off").feature_rows(), expected
    )
    batch = Arrays.of("new rows", {name: np.array(cells) for name, cells in few.items()})
    assert np.array_equal(features.encode_rows(batch, [*map(features.restored, encoding.sources)]), expected)
    empty = read({name: [None] * 3 for name in MIXED}, for_prediction=encoding).feature_rows()
    assert np.isfinite(empty).all() and not empty[:, 2:].any()


def test_neither_the_order_of_rows_nor_the_size_of_batches_counts(read, monkeypatch):
    monkeypatch.setattr(features, "_SAMPLE_ROWS", 500)
    expected, order = read(MIXED).feature_rows(), RANDOM.permutation(ROWS)
    monkeypatch.setattr(text, "_CHARACTERS_AT_ONCE", 700)
    monkeypatch.setattr(features, "_BLOCK_VALUES", 100_000)
    shuffled = {name: np.array(cells)[order] for name, cells in (MIXED | {"id": np.arange(ROWS)}).items()}
    np.testing.assert_allclose(read(shuffled).feature_rows(), expected, atol=1e-6)


def test_only_the_given_nodes_shape_the_encoders(save):
    roles = {"age": "numbers", "income": "numbers", "name": "text", "joined": "dates", "zone": "categories"}

    def fitted(rows, mask=None):
        table = Table(save("nodes.parquet", {name: cells[:rows] for name, cells in MIXED.items()}))
        arguments = NodeTable(columns=roles), Checker("nodes", np.arange(rows)), DataOptions(), Account()
        return features.encode_features(table, *arguments, fit_nodes=mask)[1]

    assert fitted(ROWS, np.arange(ROWS) < 400) == fitted(400) != fitted(ROWS)


def test_the_schema_chooses_and_a_saved_one_repeats_the_choice(read, tmp_path):
    schema = "{age: {role: numbers, scale: off}, name: {role: text, width: 32}, zone: categories}"
    graph = read(MIXED, schema)
    assert (methods(graph)["age"], kinds(graph)["zone"]) == (None, "categories")
    assert methods(read(MIXED, schema, scale="standard"))["age"] == "standard"
    assert "name" not in kinds(read(MIXED, schema, text="off"))

    save_schema(graph.schema, path := tmp_path / "saved.yaml", "classify", [])
    for line in ("income: {role: numbers, scale: ranks}", "name: {role: text, width: 32}", "joined: dates"):
        assert line in path.read_text()
    assert np.array_equal(read_data(path).feature_rows(), graph.feature_rows())


REFUSED = {
    "{age: {role: numbers, width: 3}}": "has a width, which is for the role hashed or text",
    "{age: {role: numbers, scale: log}}": "scale log is not valid",
    "{name: {role: text, width: 0}}": "width 0 is not valid",
    "{name: {role: text, width: 8, model: m}}": "has a width and a model",
}


@pytest.mark.parametrize("schema", REFUSED)
def test_a_mistaken_encoder_is_refused_by_line(read, schema):
    with pytest.raises(InputError, match=f"line 3: .*{REFUSED[schema]}"):
        read(MIXED, schema)
