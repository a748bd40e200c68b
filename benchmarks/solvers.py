"""The solvers: speed, and how often they arrive."""

import time
import warnings

import torch

import hoerg_torch as ho
from benchmarks.harness import Table, ms, public_data, race, times
from hoerg_torch.solvers.plans import METHODS
from tests import samples

COUNTS = {4: 100_000, 7: 40_000, 10: 20_000, 13: 10_000, 16: 6000, 19: 4000, 25: 2000, 32: 1000, 48: 300, 64: 120}
COUNTS |= {100: 32, 200: 4}


def bmm_loop(P, tol, most_steps=10_000):
    count, n = P.shape[:2]
    unfolding, x = P.view(count, n, n * n).transpose(1, 2), P.new_full((count, n), 1 / n)
    for _ in range(most_steps):
        following = torch.bmm((x[:, :, None] * x[:, None]).view(count, 1, -1), unfolding)[:, 0]
        x, previous = following / following.sum(-1, keepdim=True), x
        if (x - previous).abs().sum(-1).max() <= tol:
            break
    return x


def stationary(device):
    table = Table(
        "Stationary distributions",
        "`stationary` with its defaults and the check on, in float64 to a residual of 1e-10, on flat Dirichlet "
        "tensors, against a renormalised `bmm` loop that stops when every item has converged. Beyond n = 128 the "
        "steps are not fused, so each reads P, as the check does.",
        ["n", "tensors", "ms", "against the `bmm` loop", "reads of P"],
    )
    for n, count in COUNTS.items():
        P = ho.random_stochastic(n, (count,), seed=n, dtype=torch.float64, device=device)
        contenders = {"ours": lambda: ho.stationary(P, tol=1e-10).x, "loop": lambda: bmm_loop(P, 1e-10), "read": P.sum}
        best = race(contenders, compare=["loop"], atol=1e-8, rounds=2)
        table.add(
            n, f"{count:,}", ms(best["ours"]), times(best["loop"] / best["ours"]), f"{best['ours'] / best['read']:.1f}"
        )
    return table


def robustness(device):
    table = Table(
        "Tensors with one or two nonzeros a column",
        "100,000 random tensors for each row, in float64 with the default tolerance of 1e-12. The power method has "
        "1,000 steps.",
        ["n", "α", 'failures of `"power"`', 'failures of `"auto"`', "its most steps", "its seconds"],
    )
    for n in range(3, 9):
        P = torch.tensor(samples.few_nonzeros(n, 100_000), device=device)
        for alpha in (0.99, 1):
            with warnings.catch_warnings(action="ignore", category=ho.ConvergenceWarning):
                power = ho.pagerank(P, alpha, method="power", max_iter=1000)
                start = time.perf_counter()
                auto = ho.pagerank(P, alpha)
            failures = (f"{int((~found.converged).sum()):,}" for found in (power, auto))
            table.add(n, alpha, *failures, int(auto.iterations.max()), f"{time.perf_counter() - start:.1f}")
    return table


def hard(device):
    alphas = (0.7, 0.85, 0.9, 0.95, 0.99, 0.999, 1)
    table = Table(
        "The 29 hard problems",
        "How many of Gleich, Lim and Yu's test problems each method solves to a residual of 1e-8, from a uniform v, "
        "within its default `max_iter`. It needs `HOERG_DATA`.",
        ["method", *(f"α = {alpha}" for alpha in alphas)],
    )
    if public_data("") is not None:
        problems = [torch.tensor(samples.hard_problems(public_data(""), n)[0], device=device) for n in (3, 4, 6)]
        for method in METHODS:
            with warnings.catch_warnings(action="ignore", category=ho.ConvergenceWarning):
                found = [ho.pagerank(P[:, None], alphas, method=method, tol=1e-8) for P in problems]
            table.add(f'`"{method}"`', *sum(solution.converged.sum(0) for solution in found).tolist())
    return table
