"""The errand that finds out whether this torch can compute on a GPU."""

import torch

from dgtp_launch.spec.control.requests import GpuTrial, TryGpu

_SIDE = 8


def try_gpu(request: TryGpu) -> GpuTrial:
    return try_device(torch.device("cuda", request.index))


def try_device(device: torch.device) -> GpuTrial:
    """torch counts a card whose driver or architecture is too old for it. Only a kernel shows that."""
    try:
        ones = torch.ones(_SIDE, _SIDE, device=device)
        total = (ones @ ones).sum().item()
        card = torch.cuda.get_device_properties(device) if device.type == "cuda" else None
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0][:300]
        return GpuTrial(problem=first_line or type(error).__name__)
    return GpuTrial(
        problem="" if total == _SIDE**3 else "it computed a wrong product",
        uuid=str(getattr(card, "uuid", "")),
    )
