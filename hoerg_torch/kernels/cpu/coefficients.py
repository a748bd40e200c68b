"""Chooses a layout for each quantity, and prepares the launch of its kernel."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hoerg_torch.kernels.batches import allocator
from hoerg_torch.kernels.compiler.kernel import load
from hoerg_torch.kernels.compiler.launch import Launch, thread_count
from hoerg_torch.kernels.compiler.target import machine
from hoerg_torch.kernels.cpu.across_tensors import across_tensors
from hoerg_torch.kernels.cpu.birkhoff import birkhoff_across_slices
from hoerg_torch.kernels.cpu.check import LEAST_SHARED_CHECK, check_only
from hoerg_torch.kernels.cpu.delta import delta_across_columns
from hoerg_torch.kernels.cpu.spread import mean_slices, spread_across_slices
from hoerg_torch.kernels.cpu.theta import theta_across_columns
from hoerg_torch.kernels.interface import Measured
from hoerg_torch.kernels.orders import order_of
from hoerg_torch.kernels.quantities import BIRKHOFF, SPREADS, THETAS, operation_count

# From these sizes on, a tensor is wide enough to fill the lanes by itself.
_WIDE_SPREAD, _WIDE_BIRKHOFF, _WIDE_DELTA = 16, 22, 13
_LEAST_WORK_PER_PART = 1 << 24


def measure(P: Tensor, names: tuple[str, ...], tolerance: float, witness: bool, vector: Tensor | None) -> Measured:
    return Measurement(P.shape, P.dtype, names, witness, (len(names), len(P)))(P, tolerance, vector)


class Measurement:
    """All that depends only on the shape of P. The results, a row for each name, take the shape `out`."""

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, names: tuple[str, ...], witness: bool, out: tuple[int, ...]
    ) -> None:
        count, (n, depth) = math.prod(shape[:-3]), shape[-3:-1]
        groups = _group_by_kernel(names, n, depth)
        self._passes = [_Pass(kind, count, n, depth, dtype, tuple(own), witness) for kind, own in groups.items()]
        self._rows = [[names.index(name) for name in own] for own in groups.values()]
        self._is_direct = self._rows == [list(range(len(names)))] and self._passes[0].parts == 1
        self._values, self._codes = allocator(out, dtype), allocator(out, torch.int64) if witness else None
        self._table = len(names), count

    def __call__(self, P: Tensor, tolerance: float, vector: Tensor | None = None) -> Measured:
        values, codes = self._values(), None if self._codes is None else self._codes()
        if self._is_direct:
            return Measured(values, codes, self._passes[0].run(P, values, codes, tolerance, vector))
        refused = False
        for one, rows in zip(self._passes, self._rows, strict=True):
            found, refused = one.joined(P, tolerance, vector)
            for table, part in zip([values] if codes is None else [values, codes], found, strict=True):
                table.numpy().reshape(self._table)[rows] = part
        return Measured(values, codes, refused)


def _group_by_kernel(names: tuple[str, ...], n: int, depth: int) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        if (
            name in THETAS
            or (name in BIRKHOFF and depth >= _WIDE_BIRKHOFF)
            or (name == "delta" and n * depth >= _WIDE_DELTA**2)
        ):
            groups[name] = [name]
        elif name != "defect":
            groups.setdefault(SPREADS[name] if name in SPREADS and depth >= _WIDE_SPREAD else "small", []).append(name)
    if "defect" in names:
        alone = "defect" if depth >= n else "small"
        groups.setdefault(next((kind for kind in groups if kind not in THETAS), alone), []).append("defect")
    return groups


class _Pass:
    """One kernel. It writes `parts` results for each tensor."""

    def __init__(
        self, kind: str, count: int, n: int, depth: int, dtype: torch.dtype, names: tuple[str, ...], witness: bool
    ) -> None:
        work, grain = sum(operation_count(name, n, depth) for name in names), 1
        self._kind, self.parts, loader = kind, 1, functools.partial(load, n=n, dtype=dtype, order=order_of((depth, n)))
        if kind == "defect":
            kernel = loader(check_only)
            if n * n * depth >= LEAST_SHARED_CHECK:
                self.parts = -(-thread_count(count * work) // count)
        elif kind in THETAS:
            kernel = loader(theta_across_columns, name=kind)
        elif kind == "small":
            kernel, grain = loader(across_tensors, names=names, witness=witness), machine().lanes(dtype)
        elif kind in SPREADS.values():
            kernel, grain = loader(spread_across_slices, names=names, witness=witness), machine().lanes(dtype)
            self.parts = n
        else:
            kernel = loader(
                delta_across_columns if kind == "delta" else birkhoff_across_slices, names=names, witness=witness
            )
            if kind == "delta" or not witness:  # Shares of κ are compared after a rounding that can make a tie.
                self.parts = max(1, min(-(-thread_count(count * work) // count), work // _LEAST_WORK_PER_PART))
        self._items = count * self.parts
        self._launch = Launch(kernel, self._items, work // self.parts, grain)
        self._means = Launch(loader(mean_slices), count * n, 4 * n * n) if kind == "anchored" else None
        self._of_means, shape = allocator((count, n, n), dtype), (len(names), count, self.parts)
        self._tables = [allocator(shape, kept) for kept in (dtype, torch.int64)[: 1 + witness]]

    def run(self, P: Tensor, values: Tensor, codes: Tensor | None, tolerance: float, vector: Tensor | None) -> bool:
        """Every kernel takes the same arguments. True if one refused P."""
        if self._means is not None:
            anchors, vector = vector, self._of_means()
            self._means(P, anchors, vector)
        return bool(self._launch(P, values, codes, self._items, tolerance, vector, self.parts))

    def joined(self, P: Tensor, tolerance: float, vector: Tensor | None) -> tuple[list[Any], bool]:
        """The values, and any codes, of each tensor's best part. One NaN spoils its tensor, as NumPy prefers it."""
        values, *codes = (table() for table in self._tables)
        refused, parts = self.run(P, values, codes[0] if codes else None, tolerance, vector), values.numpy()
        if not codes:
            return [(values.amin(-1) if self._kind == "delta" else values.amax(-1)).numpy()], refused
        best = (parts.argmin(-1) if self._kind == "delta" else parts.argmax(-1))[..., None]
        return [np.take_along_axis(table, best, -1)[..., 0] for table in (parts, codes[0].numpy())], refused
