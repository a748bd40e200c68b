"""Contractions. A unit is one row P[i] with one pair of vectors, so a large tensor spreads over its rows."""

from __future__ import annotations

import triton.language as tl
from torch import Tensor

from hoerg_torch.kernels.cuda.launch import Tile, kernel, launch, own_units, square_tile


def tile_for(n: int) -> Tile:
    return square_tile(n, largest=32)


def contract(P: Tensor, x: Tensor, y: Tensor | None, tile: Tile) -> Tensor:
    count, repeats, n = x.shape
    out = P.new_empty((count, repeats, n, n) if y is None else (count, repeats, n))
    launch(contraction, tile, count * repeats * n, P, x, x if y is None else y, out, repeats, n, int(y is None))
    return out


@kernel
def contraction(
    first_program: tl.int64,
    units: tl.int64,
    P: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    out: tl.tensor,
    repeats: tl.int64,
    n: tl.int32,
    collapse: tl.int32,
    GROUP: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    unit, is_real = own_units(first_program, units, GROUP)
    vector, offsets = unit // n, tl.arange(0, SIDE)
    row = (P + (vector // repeats * n + unit % n) * n * n)[:, None, None]
    total = tl.zeros((GROUP, SIDE), P.dtype.element_ty)
    for first_k in range(0, n, SIDE):
        k = first_k + offsets[None, :]
        products = tl.zeros((GROUP, SIDE, SIDE), P.dtype.element_ty)
        for first_j in range(0, n, SIDE):
            j = first_j + offsets[None, :, None]
            entries = tl.load(row + (j * n + k[:, None, :]), (j < n) & (k[:, None, :] < n), 0.0)
            products += entries * tl.load(x + vector[:, None, None] * n + j, j < n, 0.0)
        collapsed = tl.sum(products, 1)
        if collapse != 0:
            tl.store(out + unit[:, None] * n + k, collapsed, is_real[:, None] & (k < n))
        else:
            total += tl.where(k < n, collapsed * tl.load(y + vector[:, None] * n + k, k < n, 0.0), 0.0)
    if collapse == 0:
        tl.store(out + unit, tl.sum(total, 1), is_real)
