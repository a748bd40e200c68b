"""Contraction kernels: one read of each tensor, or one of a shared tensor for many vectors."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from hoerg_torch.kernels.batches import allocate
from hoerg_torch.kernels.cpu.across_tensors import transpose_in
from hoerg_torch.kernels.cpu.compiler import Integer, Spec, load, machine
from hoerg_torch.kernels.cpu.emit import (
    Index,
    Value,
    Variable,
    across_lanes,
    chunks,
    constant,
    loop,
    minimum,
    multiply_add,
)
from hoerg_torch.kernels.cpu.launch import launch
from hoerg_torch.kernels.cpu.memory import Lookahead, Pointer, Vectors

_ROWS_AT_ONCE = 8
_BYTES_AHEAD = 4096
_GROUPS, _OUTPUTS = 4, 4


def contract(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    """Pxy for x and y of shape (len(P), m, n) or, with no y, the matrices Px."""
    count, repeats, n = x.shape
    out = allocate((count, repeats, n, n) if y is None else (count, repeats, n), P.dtype)
    lanes = machine().vector_bytes // P.element_size()
    if y is not None and repeats >= lanes and n >= 16 // P.element_size():
        groups = -(-repeats // (lanes * _GROUPS))
        launch(load(shared_tensor, n, P.dtype), count * groups, lanes * n**3, P, x, y, out, repeats, groups)
    else:
        kernel = load(own_tensor, n, P.dtype, collapse=y is None, shared=repeats > 1)
        launch(kernel, count * repeats, 2 * n**3, P, x, y, out, repeats)
    return out


def collapsed_rows(
    spec: Spec, tensor: Pointer, x: Pointer, first_row: Index, rows: int, ahead: Lookahead | None
) -> Iterator[tuple[Index, int, list[Value]]]:
    """Yield (start, count, vectors): entries start, ... of some rows of the matrix Px."""
    n, lanes = spec.n, spec.vector_for(spec.n)
    for start, count in chunks(n, lanes):
        totals = [Variable(constant(0, spec.real, lanes)) for _ in range(rows)]
        for j in loop(0, n, unroll_up_to=8):
            if ahead is not None:
                ahead.tick()
            for row, total in enumerate(totals):
                entries = tensor.load_first(((first_row + row) * n + j) * n + start, count, lanes)
                total.value = multiply_add(entries, x[j], total.value)
        yield start, count, [total.value for total in totals]


def contract_one(spec: Spec, tensor: Pointer, x: Pointer, y: Pointer, out: Pointer, ahead: Lookahead | None) -> None:
    lanes = spec.vector_for(spec.n)
    for first_row, rows in chunks(spec.n, _ROWS_AT_ONCE):
        totals = [Variable(constant(0, spec.real, lanes)) for _ in range(rows)]
        for start, count, vectors in collapsed_rows(spec, tensor, x, first_row, rows, ahead):
            weights = y.load_first(start, count, lanes)
            for total, vector in zip(totals, vectors, strict=True):
                total.value = multiply_add(vector, weights, total.value)
        for row, total in enumerate(totals):
            out[first_row + row] = across_lanes(Value.__add__, total.value)


def own_tensor(
    spec: Spec,
    first: Integer,
    last: Integer,
    P: Pointer,
    x: Pointer,
    y: Pointer,
    out: Pointer,
    repeats: Integer,
    *,
    collapse: bool,
    shared: bool,
) -> None:
    n = spec.n
    ticks = -(-n // _ROWS_AT_ONCE) * -(-n // spec.vector_for(n)) * n
    lead = max(_BYTES_AHEAD // spec.dtype.itemsize, _ROWS_AT_ONCE * n * n)
    for item in loop(first, last):
        tensor = P + (item // repeats if shared else item) * n**3
        ahead = None if shared else Lookahead(tensor + lead, n**3, ticks)
        if not collapse:
            contract_one(spec, tensor, x + item * n, y + item * n, out + item * n, ahead)
            continue
        for first_row, rows in chunks(n, _ROWS_AT_ONCE):
            for start, count, vectors in collapsed_rows(spec, tensor, x + item * n, first_row, rows, ahead):
                for row, vector in enumerate(vectors):
                    out.store_first((item * n + first_row + row) * n + start, count, vector)


def shared_tensor(
    spec: Spec,
    first: Integer,
    last: Integer,
    P: Pointer,
    x: Pointer,
    y: Pointer,
    out: Pointer,
    repeats: Integer,
    groups: Integer,
) -> None:
    """A pair of vectors in each lane, so that each entry of P is loaded once for several registers."""
    n, lanes = spec.n, spec.lanes
    xs, ys, results = ([Vectors(spec.real, lanes, n) for _ in range(_GROUPS)] for _ in range(3))
    outputs = _OUTPUTS if spec.machine.registers >= 32 else _OUTPUTS // 2
    for item in loop(first, last):
        which, start = item // groups, item % groups * lanes * _GROUPS
        tensor = P + which * n**3
        for group in range(_GROUPS):
            picks = [
                (which * repeats + minimum(start + group * lanes + lane, repeats - 1)) * n for lane in range(lanes)
            ]
            transpose_in(spec, [x + pick for pick in picks], n, xs[group])
            transpose_in(spec, [y + pick for pick in picks], n, ys[group])
        for first_row, rows in chunks(n, outputs):
            places = [(row, group) for row in range(rows) for group in range(_GROUPS)]
            for row, group in places:
                results[group][first_row + row] = spec.full(0)
            for j in loop(0, n):
                sums = {place: Variable(spec.full(0)) for place in places}
                for k in loop(0, n):
                    for (row, group), total in sums.items():
                        entry = tensor[((first_row + row) * n + j) * n + k]
                        total.value = multiply_add(ys[group][k], entry, total.value)
                for (row, group), total in sums.items():
                    at = first_row + row
                    results[group][at] = multiply_add(total.value, xs[group][j], results[group][at])
        for group in range(_GROUPS):
            begin = start + group * lanes
            for vector in loop(begin, minimum(begin + lanes, repeats)):
                for i in loop(0, n, unroll_up_to=16):
                    out[(which * repeats + vector) * n + i] = results[group].start[i * lanes + (vector - begin)]
