"""Random walks, one step of all the walkers at a time."""

from __future__ import annotations

import torch
from torch import Tensor

from hoerg_torch.kernels import stream
from hoerg_torch.kernels.portable.tiles import tiles


def _words(pairs_of_steps: Tensor, walker: Tensor, tensor: Tensor, n: int, seed: int) -> list[Tensor]:
    return stream.philox(walker << 32 | pairs_of_steps, tensor, stream.tag("walk", n), (seed & stream.WORD, seed >> 32))


def first_states(paths: Tensor, first_tensor: int, n: int, initial: int | None, seed: int) -> Tensor:
    """State 0 of each path and the one before it, from the words of step 0."""
    if initial is not None:
        return paths.new_full((*paths.shape[:2], 2), initial)
    tensor, walker = (torch.arange(size, device=paths.device) for size in paths.shape[:2])
    words = _words(paths.new_zeros(()), walker, tensor[:, None] + first_tensor, n, seed)
    return stream.below(torch.stack(words[:2], -1), n)


def walk(out: Tensor, walks: stream.Walks) -> None:
    """Fill `out`, of shape (tensors, walkers, steps)."""
    (count, walkers, steps), n = out.shape, walks.cumulative.shape[-1]
    columns = walks.cumulative.view(-1, n)
    for tile in tiles(count * walkers, n, out.device):
        number, paths = torch.arange(tile.start, tile.stop, device=out.device), out.view(-1, steps)[tile]
        tensor, (last, before) = number // walkers, walks.first.view(-1, 2)[tile].unbind(1)
        paths[:, 0] = last
        for span in tiles((steps + 1) // 2, len(number), out.device):
            pairs = torch.arange(span.start, span.stop, device=out.device)[:, None]
            words = _words(pairs, number % walkers, tensor + walks.first_tensor, n, walks.seed)
            for t in range(max(1, 2 * span.start), min(steps, 2 * span.stop)):
                for_next, for_past = (words[2 * (t % 2) + which][t // 2 - span.start] for which in (0, 1))
                if walks.is_spacey:
                    place = stream.below(for_past, n + t)
                    before = torch.where(place < n, place, paths.gather(1, (place - n).clamp(min=0)[:, None])[:, 0])
                column = columns[(tensor * n + last) * n + before]
                last, before = (column[:, :-1] <= stream.below(for_next, column[:, -1])[:, None]).sum(1), last
                paths[:, t] = last
