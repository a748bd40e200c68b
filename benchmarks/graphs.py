"""Triangle PageRank on networks."""

import numpy as np
import scipy.sparse
import torch

import hoerg_torch as ho
from benchmarks.harness import Table, in_fresh_process, ms, public_data, race, timed, times


class WithScipy:
    """A CSR matrix from edges to their triangles' third nodes."""

    def __init__(self, edges, n):
        low, high = edges
        both = (np.ones(2 * len(low), np.int8), (np.r_[low, high].astype(np.int32), np.r_[high, low].astype(np.int32)))
        adjacency = scipy.sparse.csr_array(both, shape=(n, n))
        thirds = adjacency[low].multiply(adjacency[high])
        counts, degrees = np.diff(thirds.indptr), np.diff(adjacency.indptr)
        thirds.data = np.repeat(1 / np.maximum(counts, 1), counts)
        self.n, self.low, self.high, self.is_isolated = n, low, high, degrees == 0
        self.thirds, self.is_filled = thirds.T, (counts > 0).astype(float)
        self.walk = (adjacency / np.maximum(degrees, 1)).tocsr()

    def product(self, x, beta):
        """x has shape (n,) or (n, vectors), and sums to one."""
        mass = 2 * x[self.low] * x[self.high]
        triangles = self.thirds @ mass + (1 - self.is_filled @ mass) / self.n
        return beta * triangles + (1 - beta) * (self.walk @ x + x[self.is_isolated].sum(0) / self.n)

    def grid(self, alpha, beta, tol, together):
        """Each setting leaves its group when it has converged."""
        out = np.empty((len(alpha), self.n))
        for live in np.array_split(np.arange(len(alpha)), -(-len(alpha) // together)):
            x = np.full((self.n, len(live)), 1 / self.n)
            while len(live):
                image = alpha[live] * self.product(x, beta[live]) + (1 - alpha[live]) / self.n
                image /= image.sum(0)
                is_done = np.abs(image - x).sum(0) <= tol
                out[live[is_done]] = x[:, is_done].T
                live, x = live[~is_done], np.ascontiguousarray(image[:, ~is_done])
        return out


def carnegie(device):
    table = Table(
        "Triangle PageRank on Carnegie49",
        "Float64, against a SciPy CSR matrix from edges to their triangles' third nodes, which runs on one thread. The "
        "grid has α from 0 to 0.9 and β from 0 to 1, solved to 1e-8. SciPy would take minutes, so it is timed on part "
        "of the grid and scaled by the number of steps. It needs `HOERG_DATA`.",
        ["task", "ms", "against SciPy"],
    )
    if (path := public_data("socfb-Carnegie49.mtx")) is None:
        return table
    graph = ho.load_graph(path)
    P, rival = ho.triangle_tensor(graph, device=device), WithScipy(graph.edges.numpy(), graph.n)
    x = torch.rand(graph.n, dtype=torch.float64).softmax(0)
    settings = torch.cartesian_prod(torch.linspace(0, 0.9, 21), torch.linspace(0, 1, 21)).double()
    (alpha, beta), on_device = settings.T.contiguous(), x.to(device)
    contenders = {"ours": lambda: ho.contract(P, on_device).cpu(), "scipy": lambda: rival.product(x.numpy(), 0.6)}
    # Each side's idle threads spin on a core for up to 0.15 s after its turn, so a turn must outlast that.
    results = {"contraction": race(contenders, compare=["scipy"], atol=1e-15, rounds=5, turn=0.4)}
    edges = graph.edges.numpy()
    contenders = {"ours": lambda: ho.triangle_tensor(graph, device=device), "scipy": lambda: WithScipy(edges, graph.n)}
    results["building"] = race(contenders, rounds=2)

    def grid():
        return ho.pagerank(P.with_beta(beta), alpha, tol=1e-8)

    solution, ours = grid(), timed(grid)
    steps = solution.iterations.cpu() + 1
    for name, together, some in [
        ("SciPy one setting at a time", 1, slice(None, None, 10)),
        ("SciPy 16 at a time", 16, slice(200, 296)),
    ]:
        expected = []
        theirs = timed(lambda: expected.append(rival.grid(alpha[some].numpy(), beta[some].numpy(), 1e-8, together)))
        np.testing.assert_allclose(solution.x[some].cpu(), expected[0], rtol=0, atol=1e-8)
        ours = min(ours, timed(grid))
        results[f"21 × 21 grid; {name}"] = {"ours": ours, "scipy": theirs * float(steps.sum() / steps[some].sum())}
    for task, best in results.items():
        table.add(task, ms(best["ours"]), times(best["scipy"] / best["ours"]))
    source = (
        f"P = ho.triangle_tensor(ho.load_graph({str(path)!r}), torch.linspace(0, 1, 21, dtype=torch.float64))\n"
        "ho.pagerank(P, torch.linspace(0, 0.9, 21)[:, None], tol=1e-8)\nprint(round(peak()))"
    )
    table.method += (
        f" A process that reads the file and solves the grid peaks at {in_fresh_process(source).strip()} MB."
    )
    return table


def communities(scale, hub):
    """About 250,000 × scale edges within groups of 150 nodes, shuffled, and perhaps a node joined to `hub` others."""
    generator, n = np.random.default_rng(0), max(6600 * scale, hub + 1)
    first = generator.integers(6600 * scale, size=345_000 * scale)
    edges = np.stack([first, first // 150 * 150 + generator.integers(150, size=len(first))])
    edges = generator.permutation(n)[np.c_[edges, np.stack([np.zeros(hub, int), np.arange(1, hub + 1)])]]
    return np.c_[edges, edges[::-1]]


def scaling(device):
    table = Table(
        "Larger graphs",
        "Generated graphs of dense communities, each in a fresh process. Memory is the growth of its peak while it "
        "builds the tensor from an `edge_index` and solves at α = β = 0.6. An item is an edge or a triangle.",
        ["graph", "edges", "triangles", "build ms", "contraction ms", "its ns an item", "MB", "bytes an item"],
    )
    for name, scale, hub in [("base", 1, 0), ("ten times larger", 10, 0), ("hub of degree 100,000", 1, 100_000)]:
        source = (
            "from benchmarks.graphs import communities\nfrom benchmarks.harness import timed\n"
            f"edges = communities({scale}, {hub})\n"
            f"build = lambda edges: ho.triangle_tensor(edges, device='{device}')\n"
            "with ho.backend('numba' if not build([[0], [0]]).beta.is_cuda else 'auto'):\n"
            "    ho.pagerank(build([[0, 1], [1, 0]]), x0=[1, 0])\n"
            "open('/proc/self/clear_refs', 'w').write('5')\n"
            "before, P = peak(), build(edges)\nx = ho.pagerank(P, 0.6).x\n"
            "print(peak() - before, len(P.structure[0]), P.nnz // 6, timed(lambda: build(edges)),\n"
            "      min(timed(lambda: ho.contract(P, x)) for _ in range(9)))"
        )
        megabytes, edges, triangles, build, product = map(float, in_fresh_process(source).split())
        each = (
            f"{product * 1e9 / (edges + triangles):.1f}",
            round(megabytes),
            round(megabytes * 2**20 / (edges + triangles)),
        )
        table.add(name, f"{edges:,.0f}", f"{triangles:,.0f}", ms(build), ms(product), *each)
    return table
