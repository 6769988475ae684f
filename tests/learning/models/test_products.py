import pytest
import torch

from dgtp_launch.learning.models import products


@pytest.fixture
def onednn(monkeypatch):
    """Whatever the processor, with pieces of 16 rows."""
    if not hasattr(torch.ops.mkldnn, "_linear_pointwise"):
        pytest.skip("this torch has no oneDNN")
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(products, "_piece_rows", lambda: 16)


@pytest.mark.parametrize("height", [16, 53])
@pytest.mark.parametrize(("widths", "has_bias"), [([130], False), ([100, 70], True)])
def test_onednn_gives_the_products_and_gradients_of_float64(onednn, height, widths, has_bias):
    torch.manual_seed(0)
    # Transposed, as no caller need pass rows that lie in one piece of memory.
    inputs = [torch.randn(width, height).T.requires_grad_() for width in widths]
    weights = [torch.randn(128, width, requires_grad=True) for width in widths]
    biases = [torch.randn(128, requires_grad=True)] * has_bias
    leaves, slope = [*inputs, *weights, *biases], torch.randn(height, 128)

    def outcome(result):
        return [result.float(), *torch.autograd.grad(result.mul_(slope).sum(), leaves)]

    result = products.sum_of_linears(inputs, weights, *biases)
    assert "LargeLinear" in result.grad_fn.name()
    found = outcome(result.clone())
    exact = sum(rows.double() @ weight.double().T for rows, weight in zip(inputs, weights, strict=True))
    torch.testing.assert_close(found[1:], outcome(exact + sum(biases))[1:], atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(result, (exact + sum(biases)).float(), atol=1e-4, rtol=1e-5)
    again = outcome(products.sum_of_linears(inputs, weights, *biases))
    assert all(map(torch.equal, found, again))


@pytest.mark.parametrize(("height", "dtype"), [(0, torch.float32), (15, torch.float32), (40, torch.float64)])
def test_few_rows_and_other_types_are_left_to_torch(onednn, height, dtype):
    rows, weight = torch.randn(height, 128, dtype=dtype), torch.randn(128, 128, dtype=dtype)
    assert torch.equal(products.linear(rows, weight), torch.nn.functional.linear(rows, weight))


def layer_and_slope(height, widths, outputs, kept_share=1.0):
    torch.manual_seed(0)
    inputs = [torch.randn(height, width, requires_grad=True) for width in widths]
    weights = [torch.randn(outputs, width, requires_grad=True) for width in widths]
    slope = torch.randn(height, outputs) * (torch.rand(height, outputs) < kept_share)
    return inputs, weights, torch.randn(outputs, requires_grad=True), slope


def result_and_gradients(multiply, inputs, weights, bias, slope):
    result = multiply(inputs, weights, bias)
    return [result.float(), *torch.autograd.grad((result * slope).sum(), [*inputs, *weights, bias])]


def in_float64(inputs, weights, bias):
    return torch.cat(inputs, 1).double() @ torch.cat(weights, 1).double().T + bias


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("widths", "outputs"), [([128], 128), ([100, 100], 256), ([7, 300], 65), ([65], 300)]
)
def test_skipping_a_gradients_zeros_gives_the_gradients_of_float64(monkeypatch, threads, widths, outputs):
    monkeypatch.setattr(products, "_has_avx512", lambda: False)
    monkeypatch.setattr(products, "_onednn_is_faster", lambda: False)
    monkeypatch.setattr(products, "_piece_rows", lambda: 16)
    monkeypatch.setattr(products, "_dense_weight_gradient", None)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    layer = layer_and_slope(203, widths, outputs, kept_share=0.25)
    found = result_and_gradients(products.sum_of_linears, *layer)
    torch.testing.assert_close(found, result_and_gradients(in_float64, *layer), atol=1e-4, rtol=1e-5)


def test_bfloat16_rounds_the_factors_and_gives_float32(monkeypatch):
    monkeypatch.setattr(products, "_piece_rows", lambda: 16)
    layer = layer_and_slope(53, [100, 70], 128)

    def rounded(*arguments):
        with products.in_bfloat16(True):
            return products.sum_of_linears(*arguments)

    *found, _ = result_and_gradients(rounded, *layer)
    for ours, exact in zip(found, result_and_gradients(in_float64, *layer), strict=False):
        assert ours.dtype == torch.float32
        assert 1e-4 < (ours - exact).norm() / exact.norm() < 1e-2
    torch.testing.assert_close(
        products.sum_of_linears(*layer[:3]), in_float64(*layer[:3]).float(), atol=1e-4, rtol=0
    )
