"""The short way to a CPU kernel, for a contiguous tensor whose shape has been seen before.

The general path takes several times as long as a small kernel does. So the first call for a shape prepares all that
depends on the shape alone, and later ones look that up. Each function here returns None where it does not apply, or
where the kernel refuses its input, and the caller then takes the general path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from hoerg_torch.kernels import column_sums
from hoerg_torch.kernels.batches import allocator
from hoerg_torch.kernels.dispatch import wants_cpu_kernels
from hoerg_torch.kernels.interface import (
    LARGEST_TWINNED,
    Iterated,
    Measured,
    NotCompiled,
    can_iterate,
    may_compile,
)
from hoerg_torch.kernels.orders import order_of
from hoerg_torch.kernels.torch_private import is_in_forward_mode, is_tracing

_MOST_KEPT = 4096
_LARGEST = 128
_REAL = (torch.float32, torch.float64)
_prepared: dict[Hashable, Any] = {}


def is_readable(x: object) -> bool:
    """Whether a kernel can read x where it lies."""
    return type(x) is Tensor and x.is_cpu and x.layout is torch.strided and x.is_contiguous() and not x.is_neg()


def is_ready(x: object) -> bool:
    """Whether it can, and nothing else has a claim on the call."""
    return not is_tracing() and not is_in_forward_mode() and is_readable(x) and wants_cpu_kernels()


def is_constant(x: Tensor) -> bool:
    return not (x.requires_grad and torch.is_grad_enabled())


def _is_cubic(P: Tensor, largest: int) -> bool:
    return P.ndim >= 3 and 1 < P.shape[-3] == P.shape[-2] == P.shape[-1] <= largest


def _prepare(key: Hashable, P: Tensor, fits: bool, build: Callable[[int], Any]) -> Any:
    """None if P is not a batch of tensors that a kernel takes, or if that kernel is yet to be compiled."""
    if not fits or P.dtype not in _REAL or 0 in P.shape:
        return None
    token = may_compile.set(False)
    try:
        found = build(P.shape[-1])
    except NotCompiled:
        return None
    finally:
        may_compile.reset(token)
    if len(_prepared) >= _MOST_KEPT:
        _prepared.clear()
    _prepared[key] = found
    return found


def measure(P: Tensor, names: tuple[str, ...], check: bool, witness: bool = False) -> Measured | None:
    """P is ready. One name gives results of the batch's shape, and more give a row for each."""

    def build(n: int) -> Any:
        from hoerg_torch.kernels.cpu.coefficients import Measurement

        out = P.shape[:-3] if len(names) == 1 else (len(names), *P.shape[:-3])
        return Measurement(P.shape, P.dtype, names, witness, out), column_sums.tolerance(P.dtype, n)

    found = _prepared.get(key := (names, P.shape, P.dtype, witness)) or _prepare(key, P, _is_cubic(P, _LARGEST), build)
    if found is None:
        return None
    outcome: Measured = found[0](P, found[1] if check else math.inf)
    return None if check and outcome.refused else outcome


def contract(P: Tensor, x: Tensor, y: Tensor) -> Tensor | None:
    """All three are ready."""

    def build(n: int) -> Any:
        from hoerg_torch.kernels.cpu.contraction import contraction

        if not (x.shape == y.shape == P.shape[:-2] and x.dtype == y.dtype == P.dtype):
            raise NotCompiled
        return contraction(x.numel() // n, 1, n, P.dtype, False), allocator(x.shape, P.dtype)

    key = P.shape, x.shape, y.shape, P.dtype, x.dtype, y.dtype
    found = _prepared.get(key) or _prepare(key, P, _is_cubic(P, LARGEST_TWINNED), build)
    if found is None:
        return None
    found[0](P, x, y, out := found[1](), 1)
    return out


def power_method(
    P: Tensor, vectors: Sequence[Tensor], tol: float, limit: int, impatient: bool, check: bool
) -> Iterated | None:
    """P is a ready stack. `vectors` are α, v and the start, with shapes (...), (..., n) and (..., n), in its type."""

    def build(n: int) -> Any:
        from hoerg_torch.kernels.cpu.iteration import Iterating

        batch, own = P.shape[:-3], [vectors[0].shape, vectors[1].shape[:-1], vectors[2].shape[:-1]]
        if any(shape not in ((), batch) for shape in own):
            raise NotCompiled
        varying = 1 + sum(bit for bit, shape in zip((2, 4, 16), own, strict=True) if shape)
        shift, used = P.new_ones(1), P.new_zeros(1, dtype=torch.int64)
        return Iterating(n, P.dtype, batch, order_of(P.shape)), varying, shift, used, column_sums.tolerance(P.dtype, n)

    alpha, v, x = vectors
    key = "power", P.shape, P.dtype, alpha.shape, v.shape, x.shape
    if (found := _prepared.get(key) or _prepare(key, P, can_iterate(P.shape), build)) is None:
        return None
    run, varying, shift, used, tolerance = found
    inputs = P, alpha.resolve_neg().contiguous(), v.contiguous(), shift, x.contiguous(), used
    outcome: Iterated = run(inputs, varying, tol, limit, impatient, tolerance if check else math.inf)
    return None if check and outcome.refused else outcome
