"""Getting arrays onto a task's CPU or GPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dgtp_launch.spec.files.system import processor_multiplies_bfloat16


class Device:
    """The CPU, where a tensor is the array itself."""

    torch_device = torch.device("cpu")

    def multiplies_bfloat16(self) -> bool:
        return processor_multiplies_bfloat16()

    def upload(self, arrays: dict[str, np.ndarray]) -> Callable[[], dict[str, Tensor]]:
        """Start to copy, from any thread. The thread that computes calls the result to get the tensors."""
        return lambda: {name: torch.from_numpy(array) for name, array in arrays.items()}


class Gpu(Device):
    """Copies from pinned memory on a stream of its own, so that a batch arrives during the step before it."""

    def __init__(self, index: int) -> None:
        self.torch_device = torch.device("cuda", index)
        torch.cuda.set_device(index)  # or a model's own .cuda() would take the first card
        self._stream = torch.cuda.Stream(index)

    def multiplies_bfloat16(self) -> bool:
        return torch.cuda.is_bf16_supported(including_emulation=False)

    def upload(self, arrays: dict[str, np.ndarray]) -> Callable[[], dict[str, Tensor]]:
        with torch.cuda.device(self.torch_device), torch.cuda.stream(self._stream):
            tensors = {
                name: torch.from_numpy(array).pin_memory().to(self.torch_device, non_blocking=True)
                for name, array in arrays.items()
            }
            copied = self._stream.record_event()

        def arrived() -> dict[str, Tensor]:
            computing = torch.cuda.current_stream(self.torch_device)
            computing.wait_event(copied)
            for tensor in tensors.values():
                tensor.record_stream(computing)  # else its memory could be reused while the step reads it
            return tensors

        return arrived
