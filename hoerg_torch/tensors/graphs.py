"""Simple undirected graphs, from the forms in which people hold them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hoerg_torch.notes import note
from hoerg_torch.tensors.inputs import MAX_NODES, as_indices, as_whole, refuse_beyond

MAX_EDGES = 2**31 - 2


@dataclass(frozen=True, repr=False, eq=False)
class Graph:
    """A simple undirected graph.

    Attributes:
        edges: a tensor of shape (2, edges), with each edge once, as positions in `labels`.
        labels: the name of each node.
    """

    edges: Tensor
    labels: Sequence[Hashable]

    @property
    def n(self) -> int:
        """The number of nodes."""
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Graph({self.n:,} nodes, {self.edges.shape[1]:,} edges)"


def _distinct(keys: Any) -> Any:
    ordered = np.sort(keys)
    return ordered[np.diff(ordered, prepend=-1) != 0]


def simple_graph(ends: Any, labels: Sequence[Hashable], weights: Any = None, *, directed: bool | None) -> Graph:
    """Drop self-loops and repeats, and say what else is lost. If `directed` is None, an edge may be listed once."""
    n, (first, second) = len(labels), np.asarray(ends, np.int64)
    if n == 0:
        raise ValueError("the graph has no nodes")
    refuse_beyond(MAX_NODES, n, "a graph", "number the nodes that occur from 0")
    is_edge = first != second
    if weights is not None:
        is_edge &= weights != 0
        if len(np.unique(weights[is_edge])) > 1:
            note("edge weights are ignored: every edge counts once")
    if not is_edge.all():
        first, second = first[is_edge], second[is_edge]
    arcs = _distinct((np.minimum(first, second) * n + np.maximum(first, second)) * 2 + (first > second))
    keys = (arcs >> 1)[np.diff(arcs >> 1, prepend=-1) != 0]
    if len(arcs) < 2 * len(keys) and (directed or (directed is None and len(arcs) > len(keys))):
        note("the direction of edges is ignored: an edge either way joins two nodes")
    if len(keys) > MAX_EDGES:
        raise ValueError(f"a graph is limited to {MAX_EDGES:,} edges, and this one has {len(keys):,}")
    return Graph(torch.from_numpy(np.stack(np.divmod(keys, n))), labels)


def as_graph(graph: Any, n: int | None) -> Graph:
    if isinstance(graph, Graph):
        found = graph
    elif hasattr(graph, "is_directed") and hasattr(graph, "nodes"):
        found = _from_networkx(graph)
    elif hasattr(graph, "tocoo"):
        matrix = graph.tocoo()
        found = _from_matrix(matrix.shape, (matrix.row, matrix.col), matrix.data)
    elif isinstance(graph, Tensor) and graph.layout != torch.strided:
        matrix = graph.detach().cpu().to_sparse_coo().coalesce()
        found = _from_matrix(matrix.shape, matrix.indices().numpy(), matrix.values().double().numpy())
    elif isinstance(graph, (str, bytes)) or hasattr(graph, "__fspath__"):
        raise ValueError("graph is a path; read it with ho.load_graph first")
    else:
        ends = as_indices(graph, "a graph given as edge_index", 2, MAX_NODES if n is None else as_whole(n, "n", 1))
        found = simple_graph(
            ends.cpu().numpy(), range(n or (int(ends.max()) + 1 if ends.numel() else 0)), directed=True
        )
    if n not in (None, found.n):
        raise ValueError(f"n is {n}, but the graph has {found.n} nodes")
    return found


def _from_matrix(shape: Sequence[int], ends: Any, weights: Any) -> Graph:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"an adjacency matrix must be square, not {tuple(shape)}")
    return simple_graph(ends, range(shape[0]), weights, directed=True)


def _from_networkx(graph: Any) -> Graph:
    position, edges = (
        {node: place for place, node in enumerate(graph.nodes)},
        list(graph.edges(data="weight", default=1)),
    )
    if len({str(weight) for first, second, weight in edges if first != second} - {"1.0"} | {"1"}) > 1:
        note("edge weights are ignored: every edge counts once")
    ends = np.array([(position[first], position[second]) for first, second, _ in edges], np.int64).reshape(-1, 2)
    return simple_graph(ends.T, list(position), directed=graph.is_directed())
