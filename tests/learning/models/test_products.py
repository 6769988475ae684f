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
    assert "OneDnn" in result.grad_fn.name()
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
