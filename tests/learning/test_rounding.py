import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from dgtp_launch.learning.rounding import Bfloat16, Exact, Int8, fit_scales

RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.normal(size=(3000, 6)).astype("f")


def through_int8(rows, sample=None):
    form = Int8(fit_scales(rows if sample is None else sample))
    return form.unpacked(form.packed(rows))


@given(arrays(np.float32, (3, 5), elements=st.floats(width=32)))
def test_bfloat16_rounds_as_torch_does(rows):
    form = Bfloat16()
    expected = torch.from_numpy(rows).bfloat16().float().numpy()
    assert np.array_equal(form.unpacked(form.packed(rows)), expected, equal_nan=True)


@given(arrays(np.float32, (3, 9), elements=st.floats(-(2.0**40), 2.0**40, width=32)))
def test_int8_errs_by_at_most_a_200th_of_a_rows_largest_value(rows):
    form = Int8.of_one_unit(9)
    errors = np.abs(form.unpacked(form.packed(rows)) - rows)
    assert (errors <= np.abs(rows).max(1, keepdims=True) / 200 + 1e-15).all()


def test_columns_in_any_unit_and_far_from_zero_keep_their_detail():
    units, offsets = np.array([1e-6, 1, 1e7, 10, 1e-3, 1], "f"), np.array([0, 0, 0, 2000, 1, -5e4], "f")
    rows = NORMAL * units + offsets
    assert (np.abs(through_int8(rows) - rows) / units).max() < 0.03


def test_an_outlier_survives_and_coarsens_no_other_row():
    rows = NORMAL.copy()
    rows[7, 2] = 1e9
    found = through_int8(rows)
    assert found[7, 2] == pytest.approx(1e9, rel=0.005)
    assert np.abs(np.delete(found - rows, 7, axis=0)).max() < 0.03


def test_marks_stay_exact_even_in_a_column_that_the_sample_lacks():
    rows = (RANDOM.random((500, 40)) < 0.05).astype("f")
    sample = rows * (np.arange(40) != 3)
    assert np.array_equal(through_int8(rows, sample), rows)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gradient_that_is_not_finite_does_not_come_out_as_a_number(value):
    form, rows = Int8.of_one_unit(2), np.array([[value, 1], [0, 1]], "f")
    assert np.isnan(form.unpacked(form.packed(rows))).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(("form", "row_bytes"), [(Exact(), 24), (Bfloat16(), 12), (Int8.of_one_unit(6), 7)])
def test_each_form_gathers_and_scatters(form, row_bytes):
    dtype, shape = form.layout(2, 6)
    form.pack(NORMAL, np.array([9, 4], np.int32), packed := np.empty(shape, dtype))
    form.unpack(packed, rows := np.zeros((3, 6), "f"), np.array([2, 0], np.int32))
    assert packed.nbytes == 2 * row_bytes
    assert rows == pytest.approx(np.stack([NORMAL[4], np.zeros(6), NORMAL[9]]), abs=0.02)
