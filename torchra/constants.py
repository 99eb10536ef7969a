"""Constants on a GPU. Each copy to one makes the host wait, so a copy is made once and kept."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

_COPIES = WeakTensorKeyDictionary()


def constant_like(constant: Tensor, like: Tensor) -> Tensor:
    """`constant.to(like)`, for a caller that does not change it."""
    device, dtype = like.device, like.dtype
    if device == constant.device or constant.requires_grad or constant.is_inference() or torch.compiler.is_compiling():
        return constant.to(device, dtype)
    copies = _COPIES.setdefault(constant, {})
    version, copy = copies.get((device, dtype), (None, None))
    if version != constant._version:
        with torch.inference_mode(False):
            copy = constant.to(device, dtype)
        copies[device, dtype] = (constant._version, copy)
    return copy
