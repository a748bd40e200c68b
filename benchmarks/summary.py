"""The table that opens the performance page, gathered from the others."""

import re

from benchmarks.harness import Table, times

PLAIN, SOLVING = "the best plain PyTorch", "`(tau|certify|stationary)`"
# The task, its rival, and where its ratios are: a suite, its columns, and a pattern for its rows' first cells.
HEADLINES = [
    ("the three τ on a 42 MB batch, n from 3 to 64", "`torch.cdist`", "taus", [3], ".*"),
    ("μ, τ_H, δ and γ on a 42 MB batch", "tuned plain PyTorch", "others", [3], ".*"),
    ("τ, `certify` and `stationary` on 1 to 100 tensors, n from 3 to 32", PLAIN, "warm", [2, 3, 4], SOLVING),
    ("the same on 1,000 and 10,000 tensors", PLAIN, "warm", [5, 6], SOLVING),
    ("`contract` on 1 to 10,000 tensors", PLAIN, "warm", [2, 3, 4, 5, 6], "`contract`"),
    ("`stationary` on large batches, n from 4 to 200", "a `bmm` loop", "stationary", [3], ".*"),
    ("τ and `stationary` on a 42 MB batch of order three", PLAIN, "third_order", [2, 4], ".*"),
    ("`all_stationary` on 500 to 20,000 tensors, n from 3 to 8", "`pypolsys`", "listing", [3], ".*"),
    ("drawing 42 MB of random tensors", "`torch.distributions.Dirichlet`", "sampling", [2], ".*"),
    ("a training step on 64 tensors", "unrolled PyTorch", "training", [2], ".*"),
    ("fitting a chain to 10⁶ or 10⁷ transitions", "`collections.Counter`", "fitting", [4], ".*"),
    ("the paper's study, from end to end", "a batched PyTorch script", "throughput", [3], ".*"),
]


def summary(tables):
    table = Table(
        "Summary",
        "The least and the greatest ratio for each task. A stall on a shared core can inflate one cell many times "
        "over, so rely on the least.",
        ["task", "against", "faster by"],
    )
    for task, rival, suite, columns, first_cell in HEADLINES:
        rows = [row for row in tables[suite].rows if re.fullmatch(first_cell, row[0])] if suite in tables else []
        cells = [row[column] for row in rows for column in columns]
        if ratios := [float(found[1]) for cell in cells if (found := re.search(r"([\d.]+)×", cell))]:
            anchor = re.sub(r"[^\w -]", "", tables[suite].title.lower()).replace(" ", "-")
            ends = dict.fromkeys(times(ratio)[:-1] for ratio in (min(ratios), max(ratios)))
            table.add(f"[{task}](#{anchor})", rival, "–".join(ends) + "×")
    return table
