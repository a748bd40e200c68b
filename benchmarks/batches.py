"""Every batch size, from the first call: the cases where Python, and not arithmetic, sets the speed."""

import json
import os
import tempfile
from unittest import mock

import numpy as np
import torch

import hoerg_torch as ho
from benchmarks import baselines, solvers
from benchmarks.harness import Table, in_fresh_process, ms, race, times

SIZES, COUNTS = (3, 4, 7, 10, 32), (1, 10, 100, 1000, 10_000)
TOL, MOST_STEPS = 1e-12, 200


def plain_certify(P):
    """Only μ and the three τ, with no margin and no best shift."""
    taus = [baselines.tau_by_cdist(P, name) for name in ("tau", "tau_left", "tau_right")]
    return (baselines.PLAIN["mu"](P) < 1, taus[0] < 1, taus[1] + taus[2] < 1)[0]


def numpy_tau(P):
    S = P + P.swapaxes(2, 3)
    return np.abs(S[..., None] - S[..., None, :]).sum(1).max((1, 2, 3)) / 2


def numpy_loop(P):
    count, n = P.shape[:2]
    unfolding, x = P.reshape(count, n, n * n), np.full((count, n), 1 / n)
    for _ in range(MOST_STEPS):
        following = (unfolding @ (x[:, :, None] * x[:, None]).reshape(count, -1, 1))[..., 0]
        x, previous = following / following.sum(-1, keepdims=True), x
        if np.abs(x - previous).sum(-1).max() <= TOL:
            break
    return x


def contenders(function, P, x):
    """Ours first, then the plain PyTorch forms, and any NumPy form. A few tensors make the power method cycle."""
    array, (count, n), is_small = P.numpy(), x.shape, P.numel() * P.shape[1] < 1 << 22
    tiled = baselines.in_tiles(lambda P: baselines.tau_by_cdist(P, "tau"), lambda n: n**3)
    return {
        "tau": {
            "ours": lambda: ho.tau(P),
            "cdist": (lambda: baselines.tau_by_cdist(P, "tau")) if is_small else lambda: tiled(P),
        }
        | (
            {"broadcast": lambda: baselines.tau_by_broadcast(P, "tau"), "numpy": lambda: numpy_tau(array)}
            if is_small
            else {}
        ),
        "certify": {
            "ours": lambda: ho.certify(P).unique,
            "plain": lambda: baselines.in_tiles(plain_certify, lambda n: n**3)(P),
        },
        "stationary": {
            "ours": lambda: ho.stationary(P).x,
            "bmm": lambda: solvers.bmm_loop(P, TOL, MOST_STEPS),
            "numpy": lambda: numpy_loop(array),
        },
        "contract": {
            "ours": lambda: ho.contract(P, x),
            "outer": lambda: torch.bmm((x[:, :, None] * x[:, None]).view(count, 1, -1), P.view(count, n, -1).mT)[:, 0],
            "twice": lambda: torch.bmm(torch.bmm(P.view(count, -1, n), x[..., None]).view(count, n, n), x[..., None])[
                ..., 0
            ],
        },
    }[function]


def inputs(n, count):
    """Made without the package, so that it stays cold."""
    P = torch.empty(count, n, n, n, dtype=torch.float64).exponential_(generator=torch.manual_seed(n))
    return P.div_(P.sum(1, keepdim=True)), P[:, :, 0, 0].clone()


def warm(device):
    table = Table(
        "Every batch size",
        "Float64 on the CPU, with defaults and checks on, and the kernels on disk. A cell gives our time in µs, then "
        "the ratio to the best plain PyTorch form in `benchmarks/batches.py`, and in brackets that to NumPy, where "
        f"it is timed. The plain loops stop after {MOST_STEPS} steps, though some tensors have not converged by then.",
        ["function", "n", *(f"batch of {count:,}" for count in COUNTS)],
    )
    for function in ("tau", "certify", "stationary", "contract"):
        for n in SIZES:
            cells = []
            for count in COUNTS:
                runs = contenders(function, *inputs(n, count))
                agreeing = [] if function == "stationary" and n < 7 else list(runs)[1:]
                best = race(runs, compare=agreeing, atol=1e-9, rounds=2, turn=0.03, skip_slow=True)
                ours, numpy = best.pop("ours"), best.pop("numpy", None)
                beside = f" ({times(numpy / ours)})" if numpy else ""
                cells.append(f"{ours * 1e6:,.0f}: {times(min(best.values()) / ours)}{beside}")
            table.add(f"`{function}`", n, *cells)
    return table


_COLD = """
import json
from benchmarks import batches, harness
found = []
for n, count in {cases}:
    ours, *plain = batches.contenders({function!r}, *batches.inputs(n, count)).values()
    plain = min(min(harness.timed(run) for run in plain[:2]) for _ in range(1 if n * count > 1e5 else 2))
    found.append((n, count, plain, *(harness.timed(ours) for _ in range(4))))
print(json.dumps(found))
"""


def cold(device):
    table = Table(
        "The first call",
        "The same cases with an empty kernel cache, in a fresh process for each function and batch size. The "
        "allowance for a first call is the longer of 0.3 s and three times the plain form; a row shows the case that "
        "uses most of it. The third call compiles, if the first has not.",
        [
            "function",
            "n",
            "tensors",
            "first call, ms",
            "of its allowance",
            "longest compilation, ms",
            "the fourth call, ms",
        ],
    )
    for function in ("tau", "certify", "stationary", "contract"):
        found = []
        for count in COUNTS:
            with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
                found += json.loads(
                    in_fresh_process(_COLD.format(function=function, cases=[(n, count) for n in SIZES]))
                )
        n, count, plain, first, *_, fourth = max(found, key=lambda case: case[3] / max(0.3, 3 * case[2]))
        longest = max(case[5] for case in found if case[1] == 1)
        table.add(
            f"`{function}`", n, f"{count:,}", ms(first), f"{first / max(0.3, 3 * plain):.0%}", ms(longest), ms(fourth)
        )
    return table


def training(device):
    table = Table(
        "A training step",
        "Softmax, `pagerank` at α = 0.85, a τ penalty and the backward pass, on 64 tensors with n = 8, against the "
        "same with a `bmm` loop that is unrolled until it converges, and `cdist`.",
        ["dtype", "ms", "against PyTorch"],
    )

    def unrolled(P, tol):
        unfolding, x = P.flatten(2).mT, P.new_full((64, 8), 1 / 8)
        while True:
            x, previous = 0.85 * torch.bmm((x[:, :, None] * x[:, None]).view(64, 1, -1), unfolding)[:, 0] + 0.15 / 8, x
            x = x / x.sum(-1, keepdim=True)
            if (x - previous).detach().abs().sum(-1).max() <= tol:
                return x

    for dtype, tol in ((torch.float32, 1e-6), (torch.float64, TOL)):
        logits = torch.randn(64, 8, 8, 8, generator=torch.manual_seed(0), dtype=dtype).to(device).requires_grad_()

        def step(solve, tau):
            P = logits.softmax(1)
            return torch.autograd.grad(solve(P).square().sum() + tau(P).mean(), logits)[0]

        runs = {
            "ours": lambda: step(lambda P: ho.pagerank(P).x, ho.tau),
            "plain": lambda: step(lambda P: unrolled(P, tol), lambda P: baselines.tau_by_cdist(P, "tau")),
        }
        best = race(runs, compare=["plain"], rounds=8)
        table.add(str(dtype).removeprefix("torch."), ms(best["ours"]), times(best["plain"] / best["ours"]))
    return table
