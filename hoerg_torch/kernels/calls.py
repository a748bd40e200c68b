"""Runs a kernel on real tensors of any batch shape, layout and floating-point type."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from hoerg_torch.kernels import column_sums, portable, stream
from hoerg_torch.kernels.batches import allocate, slabs, working_dtype
from hoerg_torch.kernels.devices import refuse_in_capture
from hoerg_torch.kernels.dispatch import choose, run_twins
from hoerg_torch.kernels.interface import (
    LARGEST_ITERATED,
    LARGEST_TWINNED,
    Iterated,
    Iteration,
    Measured,
    Pattern,
    Solved,
    can_iterate,
    is_shared_product,
)
from hoerg_torch.kernels.orders import order_of
from hoerg_torch.kernels.quantities import THETAS, operation_count, spread_families
from hoerg_torch.kernels.triangles import Adjacency, Triangles

_LARGEST_FUSED_MATRIX = 128
# What each quantity is called for the tensor with its last two axes swapped, where the witness also carries over.
_MIRRORED = {"tau_left": "tau_right", "tau_right": "tau_left"} | {
    name: name for name in ("tau", "mu", "rho", "nu", "tau_at", "mu_at", "tau_birkhoff", "gamma", "defect")
}
_FOR_ONE_STATE = {"delta": 1.0, "gamma": 2.0}


def measure(
    P: Tensor, vector: Tensor | None, names: tuple[str, ...], check: bool, witness: bool, label: str
) -> tuple[Tensor, Tensor | None]:
    """Values and witness codes of shape (len(names), *batch), for P of shape (*batch, n, n or 1, n)."""
    if _is_better_mirrored(P, names):
        with contextlib.suppress(ValueError):  # The message must name the column in the user's order, as below.
            return measure(P.mT, vector, tuple(_MIRRORED[name] for name in names), check, witness, label)
    batch, count = P.shape[:-3], P.shape[:-3].numel()
    allowed = _allowed(P, check)
    operands, parts = [P] if vector is None else [P, vector], []
    for span, (slab, *rest) in slabs(operands, len(batch), working_dtype(P.dtype)) if count else ():
        parts.append(_measure_slab(slab, rest[0] if rest else None, names, allowed, witness, count))
        if check and parts[-1].refused:
            raise _refusal(slab, span.start, batch, allowed, label)
    values = _joined([part.values for part in parts], P, working_dtype(P.dtype), len(names))
    codes = [part.witnesses for part in parts if part.witnesses is not None]
    return values, _joined(codes, P, torch.int64, len(names)) if witness else None


def measure_symmetrised(P: Tensor, names: tuple[str, ...], check: bool, label: str) -> Tensor | None:
    """For a stack with n ≥ 2, in a batch that is not empty. None leaves the work to `coefficients.any_order`."""
    batch, allowed, parts, kernel = P.shape[:-3], _allowed(P, check), [], (names, P.shape[-2:], P.dtype, "symmetrised")
    for span, (slab,) in slabs([P], len(batch), working_dtype(P.dtype)):
        found = run_twins(
            P.device, 16 * P.numel(), kernel, lambda kernels: kernels.measure_symmetrised(slab, names, allowed)
        )
        if found is None:
            return None
        if check and found.refused:
            raise _refusal(slab, span.start, batch, allowed, label)
        parts.append(found.values)
    return _joined(parts, P, working_dtype(P.dtype), len(names))


def _allowed(P: Tensor, check: bool) -> float:
    if not check:
        return math.inf
    refuse_in_capture(P.device, "the input check", "pass check=False")
    return column_sums.tolerance(P.dtype, P.shape[-1])


def _is_better_mirrored(P: Tensor, names: tuple[str, ...]) -> bool:
    is_cubic = P.shape[-2] == P.shape[-1]
    return not P.is_contiguous() and is_cubic and P.mT.is_contiguous() and _MIRRORED.keys() >= set(names)


def _measure_slab(
    P: Tensor, vector: Tensor | None, names: tuple[str, ...], allowed: float, witness: bool, count: int
) -> Measured:
    _, n, depth, _ = P.shape
    if n == 1:
        return _measure_one_state(P, names, allowed, witness, vector)
    if depth < n and n > _LARGEST_FUSED_MATRIX:
        return portable.measure(P, names, allowed, witness, vector)
    work, kernel = count * sum(operation_count(name, n, depth) for name in names), (names, n, depth, P.dtype, witness)
    work //= max(1, len(spread_families(names)))  # Each family adds to the time of compiling.
    return run_twins(P.device, work, kernel, lambda kernels: kernels.measure(P, names, allowed, witness, vector))


def _refusal(slab: Tensor, start: int, batch: Sequence[int], allowed: float, label: str) -> ValueError:
    defects = portable.measure(slab, ("defect",), math.inf, False, None).values[0]
    culprit = int((~(defects <= allowed)).nonzero()[0])
    item = slab[culprit].view((slab.shape[-1],) * (order_of(slab.shape) + 1))
    return column_sums.explain(label, item, start + culprit, batch, allowed)


def _joined(parts: list[Tensor], P: Tensor, dtype: torch.dtype, rows: int) -> Tensor:
    whole = parts[0] if len(parts) == 1 else torch.cat(parts, 1) if parts else P.new_empty(0, dtype=dtype)
    return whole.view(rows, *P.shape[:-3])


def spread_gradient(P: Tensor, name: str, codes: Tensor, weights: Tensor) -> Tensor | None:
    """For a contiguous P, in its working type, with n ≥ 2 and a batch that is not empty."""
    operands, kernel = (P, name, codes.contiguous(), weights.resolve_neg().contiguous()), (name, P.shape[-1], P.dtype)
    return run_twins(P.device, P.numel(), kernel, lambda kernels: kernels.spread_gradient(*operands))


def _measure_one_state(
    P: Tensor, names: tuple[str, ...], tolerance: float, witness: bool, vector: Tensor | None
) -> Measured:
    """With n = 1 there are no pairs and no proper subsets."""
    computed = ("defect", *(name for name in names if name in THETAS))
    outcome = portable.measure(P, computed, tolerance, False, vector)
    known = dict(zip(computed, outcome.values, strict=True))
    zero = torch.where(known["defect"].isnan(), known["defect"], 0.0)
    values = torch.stack([known.get(name, zero + _FOR_ONE_STATE.get(name, 0.0)) for name in names])
    return Measured(values, torch.zeros_like(values, dtype=torch.int64) if witness else None, outcome.refused)


def contract(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    """Pxy or, with no y, the matrix Px. The operands have one batch shape, perhaps by `expand`."""
    batch, n, dtype = P.shape[:-3], P.shape[-1], working_dtype(P.dtype)
    tail = (n, n) if y is None else (n,)
    if math.prod(batch) == 0:
        return P.new_empty((*batch, *tail), dtype=dtype)
    if P.dtype == dtype and all(v is None or (v.is_contiguous() and not v.is_neg()) for v in (P, x, y)):
        flat_x = x.view(-1, 1, n)
        flat_y = None if y is None else flat_x if y is x else y.view(-1, 1, n)
        return _contract_flat(P.view(-1, n, n, n), flat_x, flat_y).view(*batch, *tail)
    # Axes along which P only repeats are moved last, where kernels reuse one tensor for many vectors.
    shared = [axis for axis, size in enumerate(batch) if size > 1 and P.stride(axis) == 0]
    own = len(batch) - len(shared)
    moved = list(range(own, len(batch)))
    vectors = [v.movedim(shared, moved) if shared else v for v in ([x] if y is None or y is x else [x, y])]
    if shared:
        P = P.movedim(shared, moved)[(slice(None),) * own + (0,) * len(shared)]
    inner_batch, out = vectors[0].shape[:-1], None
    repeats = math.prod(inner_batch[own:])
    for span, (slab, *flat) in slabs([P, *vectors], own, dtype, repeats * math.prod(tail)):
        first, second = (v.view(len(slab), repeats, n) for v in (flat[0], flat[-1]))
        result = _contract_flat(slab, first, None if y is None else second)
        if len(slab) * repeats == math.prod(batch):
            out = result
            break
        if out is None:
            out = allocate((math.prod(batch) // repeats, repeats, *tail), dtype, P.device)
        out[span] = result
    assert out is not None
    out = out.view(*inner_batch, *tail)
    return out if shared == moved else out.movedim(moved, shared).contiguous()


def _contract_flat(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    count, repeats, n = x.shape
    work = 2 * count * repeats * n**3
    if n > LARGEST_TWINNED or (y is not None and is_shared_product(count, repeats, n)):
        return choose(P.device, 8 * work).contract(P, x, y)
    return run_twins(P.device, work, ("contract", n, P.dtype, y is None), lambda kernels: kernels.contract(P, x, y))


def iterate(task: Iteration, count: int, check: bool) -> Iterated | None:
    """None leaves the work to the solvers' loop."""
    n, dtype, order = task.P.shape[-1], task.P.dtype, order_of(task.P.shape)
    if not can_iterate(task.P.shape):
        return None
    tolerance, work = _allowed(task.P, check), 32 * count * n ** (order + 1)
    return run_twins(
        task.P.device, work, ("iterate", n, order, dtype), lambda kernels: kernels.iterate(task, count, tolerance)
    )


def solution_gradient(solved: Solved, grad: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """α and v may still broadcast. The kernel has no twin, so the CPU always waits for it."""
    P, x, batch = solved.P, solved.x, solved.x.shape[:-1]
    if not (
        P.shape[:-2] == x.shape
        and order_of(P.shape) == 2
        and P.dtype == x.dtype
        and 1 < x.shape[-1] <= LARGEST_ITERATED
        and x.numel()
    ):
        return None
    given = (P, solved.alpha.expand(batch), solved.v.expand(x.shape), x, solved.converged, grad)
    *packed, grad = (tensor.resolve_neg().contiguous() for tensor in given)
    return choose(P.device, sys.maxsize).solution_gradient(Solved(*packed), grad)


def find_triangles(graph: Adjacency) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For a graph on the CPU."""
    return choose(graph.hubs.device, 128 * len(graph.hubs)).find_triangles(graph)


def triangle_product(graph: Triangles, dangling: Tensor, beta: Tensor, x: Tensor, y: Tensor) -> Tensor | None:
    """Run on a fused kernel. None leaves the work to its twin, which is built from `to_thirds`."""
    kernels = choose(x.device, 128 * len(x) * (len(graph.thirds) + len(graph.hubs)))
    return kernels.triangle_product(graph, dangling, beta, x, y) if len(x) else None


def sparse_product(pattern: Pattern, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor] | None:
    return choose(values.device, 0).sparse_product(pattern, values, vectors)


def conclude(values: Tensor, alpha: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    if not values.numel() or (alpha.ndim and alpha.shape != values.shape[1:]):
        return portable.conclude(values, alpha, rounding)
    return choose(values.device, 0).conclude(values.contiguous(), alpha.resolve_neg().contiguous(), rounding)


def walk(P: Tensor, walkers: int, steps: int, walks: stream.Walks, check: bool) -> Tensor:
    """Paths of shape (*batch, walkers, steps), none of whose axes is empty."""
    batch, n = P.shape[:-3], P.shape[-1]
    out = allocate((math.prod(batch), walkers, steps), torch.int64, P.device)
    work, kernel = (1 << 16) * steps + 64 * out.numel(), ("walk", n, walks.order, walks.is_spacey)
    allowed = _allowed(P, check)
    for span, (slab,) in slabs([P], len(batch), working_dtype(P.dtype)):
        own = walks._replace(first_tensor=span.start)
        if run_twins(P.device, work, kernel, lambda kernels: kernels.walk(out[span], slab, own, allowed)):
            raise _refusal(slab, span.start, batch, allowed, "P")
    return out.view(*batch, walkers, steps)


def sample(out: Tensor, draw: stream.Draw) -> Tensor:
    """Fill `out`, which is contiguous with shape (count, n, any, n), from the stream."""
    count = len(out)
    if draw.n == 1 or out.is_meta:
        return out.fill_(1)
    work, done = (128 if draw.is_flat else 1024) * out.numel(), 0
    while done < count:
        start = draw.start + done
        stop = min(count, done + stream.EPOCH - start % stream.EPOCH)
        part, own = out[done:stop], dataclasses.replace(draw, start=start)
        run_twins(
            out.device, work, (draw.purpose, draw.n, draw.order, out.dtype), lambda kernels: kernels.sample(part, own)
        )
        done = stop
    return out
