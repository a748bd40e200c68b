"""The input check and the writing of results, shared by the coefficient kernels."""

from __future__ import annotations

import math
from collections.abc import Callable

from hoerg_torch.kernels.compiler.emit import (
    BOOL,
    INT64,
    Index,
    Value,
    Variable,
    across_lanes,
    any_lane,
    chunks,
    constant,
    first_lanes,
    integer,
    loop,
    maximum,
    minimum,
    tree,
    when,
    where,
)
from hoerg_torch.kernels.compiler.memory import Pointer, Vectors
from hoerg_torch.kernels.compiler.tracing import Double, Integer, Spec

_AT_ONCE = 8
LEAST_SHARED_CHECK = 1 << 20  # Threads share the check of a tensor with this many entries.


class Check:
    """Gathers, in each lane, the least entry and the worst column sum."""

    def __init__(self, spec: Spec, lanes: int | None = None) -> None:
        zero = constant(0, spec.real, lanes or spec.lanes)
        self._least, self._worst, self._poison = Variable(zero), Variable(zero), Variable(zero)

    def see_entries(self, entries: list[Value]) -> None:
        self._least.value = minimum(tree(minimum, entries), self._least.value)

    def see_sum(self, column_sum: Value) -> None:
        self._worst.value = maximum(abs(column_sum - 1), self._worst.value)
        self._poison.value += column_sum * 0

    def defect(self) -> Value:
        """The distance of a column sum from one; infinite for a negative entry, NaN for a non-finite one."""
        return where(self._least.value < 0, math.inf, self._worst.value) + self._poison.value

    def joint_defect(self) -> Value:
        """The defect of a tensor that was spread over all the lanes."""
        defect = self.defect()
        return where(any_lane(~defect.equals(defect)), math.nan, across_lanes(maximum, defect))


def tensor_defect(spec: Spec, tensor: Pointer, wanted: Callable[[Index], Value | bool] = lambda start: True) -> Value:
    """Check one tensor, with its columns across the lanes of a few vectors at a time.

    `wanted` picks those blocks by their first column, for threads that share the tensor.
    """
    n, lanes = spec.n, spec.vector_for(spec.columns)
    check = Check(spec, lanes)
    for start, width in chunks(spec.columns, _AT_ONCE * lanes):
        with when(wanted(start)):
            places = [(at, min(lanes, width - at)) for at in range(0, width, lanes)]
            totals = [Variable(where(first_lanes(count, lanes), constant(0, spec.real), 1)) for _, count in places]
            for i in loop(0, n, unroll_up_to=4):
                entries = [tensor.load_first(i * spec.columns + start + at, count, lanes) for at, count in places]
                check.see_entries(entries)
                for total, entry in zip(totals, entries, strict=True):
                    total.value += entry
            for total in totals:
                check.see_sum(total.value)
    return check.joint_defect()


def check_block(spec: Spec, block: Vectors, columns: int, check: Check, tick: Callable[[], None]) -> None:
    """Check a tensor in each lane."""
    for column in loop(0, columns, unroll_up_to=9):
        tick()
        total = Variable(spec.full(0))
        for start, count in chunks(spec.n, 16):
            entries = [block[(start + i) * columns + column] for i in range(count)]
            check.see_entries(entries)
            for entry in entries:
                total.value += entry
        check.see_sum(total.value)


class Results:
    """Writes a row of `values` (and of `witnesses`) for each name, and notes any defect past the tolerance."""

    def __init__(
        self, spec: Spec, names: tuple[str, ...], values: Pointer, witnesses: Pointer, stride: Value, tolerance: Value
    ) -> None:
        self._names, self._values, self._witnesses, self._stride = names, values, witnesses.cast(INT64), stride
        self._tolerance = tolerance.to(spec.real)
        self.refused = Variable(constant(0, BOOL))

    def write(
        self, at: Index, defect: Value, found: dict[str, tuple[Value, Value | None]], count: Index | None = None
    ) -> None:
        """Write a scalar for each name or, given a count, the first lanes of a vector."""

        def store(target: Pointer, offset: Index, value: Value) -> None:
            if count is None:
                target[offset] = value
            else:
                target.store_first(offset, count, value)

        self.refused.value |= any_lane(~(defect <= self._tolerance))
        for row, name in enumerate(self._names):
            value, code = (defect, None) if name == "defect" else found[name]
            store(self._values, self._stride * row + at, where(defect.equals(defect), value, math.nan))
            if code is not None:
                store(self._witnesses, self._stride * row + at, code.to(INT64))


def check_only(
    spec: Spec,
    first: Integer,
    last: Integer,
    P: Pointer,
    values: Pointer,
    witnesses: Pointer,
    stride: Integer,
    tolerance: Double,
    vectors: Pointer,
    parts: Integer,
) -> Value:
    results = Results(spec, ("defect",), values, witnesses, stride, tolerance)
    for item in loop(first, last):
        if spec.size < LEAST_SHARED_CHECK:
            defect = tensor_defect(spec, P + item * spec.size)
        else:
            tensor, part = P + item // parts * spec.size, integer(item % parts)
            defect = tensor_defect(spec, tensor, lambda start: part.equals(parts * start // spec.columns))
        results.write(item, defect, {})
    return results.refused.value
