"""How the back ends store a graph and its triangles."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

BLOCK = 64
MAX_RECORDS = 10**9


class Adjacency(NamedTuple):
    """Node i has the `neighbours` from `starts[i]` to `starts[i + 1]`, in order.

    Edge e joins `hubs[e]`, its end of higher degree, to `spokes[e]`, and edges are in order of hub. Their
    triangles are found by walking round the spoke, so a hub costs no more than its edges. Nodes are int32.
    """

    starts: Tensor
    neighbours: Tensor
    hubs: Tensor
    spokes: Tensor


class Triangles(NamedTuple):
    """Edges come in blocks of 64, and block b has the records `first[b]` to `first[b + 1]`.

    Record r says that node `thirds[r]` makes a triangle with each edge of its block whose bit is set in
    `masks[r]`. `counts` is the number of triangles on each edge. In a clustered graph one record of twelve
    bytes stands for many corners, and a few table lookups deal with them all.
    """

    hubs: Tensor
    spokes: Tensor
    first: Tensor
    thirds: Tensor
    masks: Tensor
    counts: Tensor
    degrees: Tensor


def refuse_too_many(records: int) -> None:
    if records > MAX_RECORDS:
        raise ValueError(f"this graph's triangles would take over {12 * MAX_RECORDS // 10**9} GB, which is the limit")
