"""The base of the small frozen objects that functions return."""

from __future__ import annotations

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

_SHOWN_IN_FULL = 8


class Result:
    """Gives a dataclass a short `repr`, and lets `vmap` and `torch.compile` return it."""

    def __init_subclass__(cls) -> None:
        _pytree.register_pytree_node(cls, _flatten, lambda tensors, others: cls(**_unflatten(tensors, others)))

    def __repr__(self) -> str:
        shown = (f"{name}={_describe(value)}" for name, value in _fields(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _fields(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def _flatten(result: Result) -> tuple[list[Tensor], Any]:
    fields = _fields(result)
    tensors = {name: value for name, value in fields.items() if isinstance(value, Tensor)}
    return list(tensors.values()), (tuple(tensors), tuple(item for item in fields.items() if item[0] not in tensors))


def _unflatten(tensors: Any, context: Any) -> dict[str, Any]:
    names, others = context
    return dict(zip(names, tensors, strict=True)) | dict(others)


def _describe(value: Any) -> str:
    if isinstance(value, (list, tuple)) and len(value) > _SHOWN_IN_FULL:
        return f"<{len(value)} items>"
    if not isinstance(value, Tensor):
        return repr(value)
    shape = "×".join(map(str, value.shape))
    if type(value) is not Tensor or value.is_meta or torch._C._are_functorch_transforms_active() or not value.numel():
        return f"<{shape}>"
    if value.numel() <= _SHOWN_IN_FULL:
        return _format(value.tolist())
    if value.dtype == torch.bool:
        return f"<{shape}: {int(value.sum())} true>"
    return f"<{shape}: {_format(value.min().item())} to {_format(value.max().item())}>"


def _format(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_format, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
