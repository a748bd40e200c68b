"""Contractions as products and sums, which every PyTorch transformation can differentiate."""

from __future__ import annotations

from torch import Tensor

from hoerg_torch.kernels.portable.tiles import tile_entries, tiles


def contract_whole(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    """Pxy or, with no y, the matrix Px. Batches broadcast, and the temporary has n³ entries for each item."""
    matrix = (P * x[..., None, :, None]).sum(-2)
    return matrix if y is None else (matrix * y[..., None, :]).sum(-1)


def contract(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    """The same in tiles, for x and y of shape (len(P), m, n)."""
    count, repeats, n = x.shape
    if count * repeats * n**3 <= tile_entries(P.device):
        return contract_whole(P[:, None], x, y)
    out = P.new_empty((count, repeats, n, n) if y is None else (count, repeats, n))
    for items in tiles(count, repeats * n**3, P.device):
        for vectors in tiles(repeats, n**3, P.device):
            for rows in tiles(n, n * n, P.device):
                second = None if y is None else y[items, vectors]
                out[items, vectors, rows] = contract_whole(P[items, None, rows], x[items, vectors], second)
    return out
