"""The coefficients as a skilled PyTorch user would write them, with no input check."""

import math

import torch


def in_tiles(formula, entries_each, tile=1 << 20):
    """Keeps a formula's temporaries near the cache, which beats one pass over the whole batch."""

    def tiled(P):
        size = max(1, tile * (1 if P.is_cpu else 64) // entries_each(P.shape[-1]))
        return torch.cat([formula(piece) for piece in P.split(size)])

    return tiled


def matrices(P, name):
    """[item, slice, column, row]."""
    if name == "tau_right":
        return P.permute(0, 3, 2, 1)
    return (P if name == "tau_left" else P + P.transpose(2, 3)).permute(0, 2, 3, 1)


def tau_by_cdist(P, name):
    columns = matrices(P, name).contiguous()
    return torch.cdist(columns, columns, p=1).amax((1, 2, 3)) / 2


def tau_by_broadcast(P, name):
    columns = matrices(P, name)
    return (columns[:, :, :, None] - columns[:, :, None]).abs().sum(-1).amax((1, 2, 3)) / 2


def _mu(P):
    columns = matrices(P, "tau").contiguous()
    moved = (columns.diagonal(0, 2, 3)[:, :, None] - columns).clamp_(max=0)
    terms = torch.cdist(columns, columns, p=1).mul_(0.5).add_(moved).add_(moved.transpose(2, 3))
    terms.diagonal(0, 2, 3).fill_(-2)
    return terms.amax((1, 2, 3))


def _tau_birkhoff(P):
    logs = (P + P.transpose(2, 3)).log_().transpose(1, 2).flatten(2).contiguous()
    ranges = []
    for a in range(P.shape[1] - 1):
        differences = logs[:, a + 1 :] - logs[:, a, None]
        ranges.append((differences.amax(-1) - differences.amin(-1)).amax(-1))
    return 2 * torch.tanh(torch.stack(ranges).amax(0) / 4)


def _delta(P):
    columns = P.flatten(2).transpose(1, 2).contiguous()
    if P.shape[1] >= 10:  # pdist visits each pair once, and is vectorised.
        return 1 - torch.stack([torch.pdist(item, p=1).max() for item in columns]) / 2
    return 1 - torch.cdist(columns, columns, p=1).amax((1, 2)) / 2


def _gamma(P):
    n = P.shape[1]
    inside = (torch.arange(1, 2 ** (n - 1), device=P.device)[:, None] >> torch.arange(n, device=P.device) & 1).to(
        P.dtype
    )
    batch_last, best = P.permute(1, 2, 3, 0).flatten(1), P.new_full((len(P),), math.inf)
    for some in inside.split(max(1, (1 << 19) // batch_last.shape[1])):
        sums, lift = (some @ batch_last).view(-1, n, n, len(P)), 4 * some[:, :, None, None]
        gaps = [(side.amax(1) - side.amin(1)).amax(1) - 4 for side in (sums + lift, sums.transpose(1, 2) + lift)]
        best = torch.minimum(best, (2 - gaps[0] - gaps[1]).amin(0))
    return best


PLAIN = {
    "mu": in_tiles(_mu, lambda n: n**3),
    "tau_birkhoff": in_tiles(_tau_birkhoff, lambda n: n**3, 1 << 19),
    "delta": in_tiles(_delta, lambda n: n**4),
    "gamma": in_tiles(_gamma, lambda n: n**3),
}
