"""What not every device can do. Apple's MPS has no float64 and no `log_ndtr`, and long had no sparse tensors."""

import torch
from torch import Tensor


def has_all_operations(device: torch.device) -> bool:
    """Whether torch is known to have float64, sparse tensors and its special functions on this device."""
    return device.type in ("cpu", "cuda")


def where_all_operations_work(tensor: Tensor) -> Tensor:
    """The tensor, moved to the CPU unless its device `has_all_operations`. Gradients pass through the move."""
    return tensor if has_all_operations(tensor.device) else tensor.cpu()
