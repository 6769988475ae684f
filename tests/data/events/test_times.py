"""Times as people write them, and splits that follow them."""

from datetime import date, datetime, timezone

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from dgtp_launch.data.columns.table import Table
from dgtp_launch.data.ingest.times import read_times
from dgtp_launch.data.sources.base import Expected
from dgtp_launch.data.splits.times import splits_at, time_cuts
from dgtp_launch.spec.data.dataset import DataOptions
from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.job import load_job

DAY, EVENING = "2024-03-31T00:00:00", "2024-03-31T18:30:00"


@pytest.fixture
def read(tmp_path):
    def times(*cells, stated=None):
        (file := tmp_path / "t.csv").write_text("id,at\n" + "".join(f'1,"{cell}"\n' for cell in cells))
        return read_times(Table(file, Expected(lambda _: True, lambda _: False, "nodes")), "at", stated)

    return times


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        *((cell, DAY) for cell in ("2024-03-31", "2024/03/31", "2024-3-31", "20240331", "31.03.2024")),
        *((cell, DAY) for cell in ("31/03/2024", "3/31/2024", "31-3-2024", "31 March 2024", "Mar 31, 2024")),
        *((cell, EVENING) for cell in ("2024-03-31 18:30", "2024-03-31T18:30:00Z", "3/31/2024 6:30 PM")),
        *((cell, EVENING) for cell in ("2024-03-31T20:30:00+02:00", "2024-03-31 13:30:00 -0500")),
        *((cell, EVENING) for cell in ("2024-03-31 18:30:00 UTC", "Sun Mar 31 2024 20:30:00 GMT+0200")),
        *((cell, EVENING) for cell in ("1711909800", "1711909800000", "1711909800000000000", "1.7119098e9")),
        ("1711909800.25", f"{EVENING}.25"),
        ("2024-03-31 18:30:00.123456", f"{EVENING}.123456"),
        ("31/3/2024 8:05", "2024-03-31T08:05"),
        ("1950-05-13", "1950-05-13"),
        ("2024-03", "2024-03-01"),
    ],
)
def test_a_time_is_read_as_it_is_meant(read, cell, meant):
    times = read(cell, cell)
    assert times.is_calendar
    assert times.values.astype("datetime64[us]")[0] == np.datetime64(meant)


def test_steps_and_years_are_plain_numbers(read):
    times = read(2019, 2020.5, -3)
    assert (times.is_calendar, times.values.tolist()) == (False, [2019_000000, 2020_500000, -3_000000])


def test_one_day_above_twelve_decides_for_the_whole_column(read):
    assert str(read("01/02/2024", "13/02/2024").values.astype("datetime64[us]")[0]).startswith("2024-02-01")
    assert str(read("01/02/2024", "02/13/2024").values.astype("datetime64[us]")[0]).startswith("2024-01-02")


@pytest.mark.parametrize(
    ("cell", "stated", "meant"),
    [
        ("01/02/2024", "day-first", "2024-02-01"),
        ("01/02/2024", "month-first", "2024-01-02"),
        ("01/02/24", "%d/%m/%y", "2024-02-01"),
        ("20240331183000", "%Y%m%d%H%M%S", EVENING),
        ("86400", "seconds", "1970-01-02"),
    ],
)
def test_a_stated_format_decides(read, cell, stated, meant):
    assert read(cell, stated=stated).values.astype("datetime64[us]")[0] == np.datetime64(meant)


@pytest.mark.parametrize(
    ("cells", "problem"),
    [
        (["01/02/2024", "03/04/2024"], "whether the day or the month comes first.*--time-format"),
        (["13/02/2024", "02/13/2024"], "day first in some rows"),
        (["01/02/24"], "which is no time"),
        (["2024-03-31", "2024-13-01"], "line 3.*which is no time"),
        (["2024-03-31", "2024-02-30"], "line 3.*which is no time"),
        (["2024-03-31", "18:30"], "line 3.*which is no time"),
        (["2024-03-31 18:30 CST"], "which is no time"),
        (["2024-03-31", ""], "line 3.*has no time"),
        (["17", "NA"], "line 3.*has no time"),
        (["20240331183000"], "no seconds or milliseconds"),
    ],
)
def test_a_doubtful_time_is_refused(read, cells, problem):
    with pytest.raises(InputError, match=problem):
        read(*cells)


def test_a_mix_of_zones_and_none_is_told(read):
    assert "taken as UTC" in read("2024-03-31 18:30", "2024-03-31 18:30+02:00").warning
    assert not read("2024-03-31 18:30+01:00", "2024-03-31 18:30+02:00").warning


def test_typed_columns_keep_their_moment(tmp_path):
    moment = datetime(2024, 3, 31, 18, 30, tzinfo=timezone.utc)
    columns = {"zoned": pa.array([moment], pa.timestamp("ns", "Asia/Tokyo")), "day": [date(2024, 3, 31)]}
    parquet.write_table(pa.table(columns), file := tmp_path / "t.parquet")
    found = [read_times(Table(file), name).values.astype("datetime64[us]")[0] for name in columns]
    assert found == [np.datetime64(EVENING), np.datetime64(DAY)]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 12), min_size=2, max_size=60).filter(lambda times: len(set(times)) > 1))
def test_a_split_follows_time_and_parts_no_equal_times(listed):
    times = np.array(listed)
    splits = splits_at(times, time_cuts([times], DataOptions(), False)[0])
    assert set(splits) <= {0, 1, 2}
    assert 0 < np.count_nonzero(splits) < len(times)
    for earlier, later in ((0, 1), (1, 2), (0, 2)):
        assert times[splits == earlier].max(initial=-1) < times[splits == later].min(initial=99)


def test_a_split_has_its_shares_or_its_dates():
    days = (
        np.arange("2024-01-01", "2024-04-10", dtype="datetime64[D]").astype("datetime64[us]").astype(np.int64)
    )
    for split, sizes in (("0.5,0.2,0.3", [50, 20, 30]), ("2024-02-01,2024-03-01", [31, 29, 40])):
        cuts, _ = time_cuts([days], load_job(None, {"split": split}).data, True)
        assert np.bincount(splits_at(days, cuts)).tolist() == sizes
    for split, problem in (("2024-03-01,2024-02-01", "in order"), ("2020,2021", "no example for training")):
        with pytest.raises(InputError, match=problem):
            time_cuts([days], load_job(None, {"split": split}).data, True)
