"""Contraction and sampling."""

import torch

import hoerg_torch as ho
from benchmarks.harness import SIZES, Table, batch, ms, race, times


def contraction(device):
    table = Table(
        "Contraction",
        "Pxy in float32: for a 42 MB batch with vectors for each tensor, and for one tensor shared by many vectors. "
        "`bmm` is the faster of its two orders.",
        ["n", "tensors", "vectors", "ms", "against `einsum`", "against `bmm`", "reads of P"],
    )
    shapes = [(n, None) for n in (*SIZES, 256)] + [
        (3, 200_000),
        (10, 50_000),
        (32, 5000),
        (100, 500),
        (100, 40),
        (256, 8),
    ]
    for n, vectors in shapes:
        P = batch(n, device, size=1) if vectors else batch(n, device)
        x, y = torch.rand(2, vectors or len(P), n, device=device).softmax(-1)
        m = len(P)
        columns = [v.view(m, -1, n).transpose(1, 2) for v in (x, y)]

        def twice():
            matrices = torch.bmm(P.view(m, n * n, n), columns[1]).view(m, n, n, -1)
            if vectors:
                return (matrices * columns[0][:, None]).sum(2)[0].T
            return torch.bmm(matrices[..., 0], columns[0])[..., 0]

        def once():
            outer = (x[:, :, None] * y[:, None]).view(m, -1, n * n)
            return torch.bmm(outer, P.view(m, n, n * n).transpose(1, 2)).view(-1, n)

        contenders = {
            "ours": lambda: ho.contract(P, x, y),
            "einsum": lambda: torch.einsum("...ijk,...j,...k->...i", P, x, y),
            "twice": twice,
            "once": once,
            "read": P.sum,
        }
        best = race(contenders, compare=["einsum", "twice", "once"])
        ratios = best["einsum"] / best["ours"], min(best["twice"], best["once"]) / best["ours"]
        reads = "" if vectors else f"{best['ours'] / best['read']:.1f}"
        table.add(n, f"{m:,}", f"{len(x):,}", ms(best["ours"]), *map(times, ratios), reads)
    return table


def sampling(device):
    table = Table(
        "Flat Dirichlet sampling",
        "42 MB of float32 tensors, against `torch.distributions.Dirichlet`, with the variances compared first.",
        ["n", "ms", "against `Dirichlet`"],
    )
    for n in SIZES:
        count, law = len(batch(n, device)), torch.distributions.Dirichlet(torch.ones(n, device=device))
        contenders = {
            "ours": lambda: ho.random_stochastic(n, (count,), seed=1, device=device),
            "torch": lambda: law.sample((count, n, n)),
        }
        torch.testing.assert_close(contenders["ours"]().var(), law.variance[0], rtol=0.01, atol=0)
        best = race(contenders, rounds=1)
        table.add(n, ms(best["ours"]), times(best["torch"] / best["ours"]))
    return table
