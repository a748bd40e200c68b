"""Adds up the columns whose histories are arrangements of one another, which is all that P x ⋯ x needs."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence

import numpy as np

from hoerg_torch.kernels import orders
from hoerg_torch.kernels.compiler.emit import (
    INT32,
    INT64,
    Index,
    Value,
    Variable,
    chunks,
    constant,
    integer,
    loop,
    where,
)
from hoerg_torch.kernels.compiler.memory import Pointer, Vectors, load_transposed, scratch, table
from hoerg_torch.kernels.compiler.tracing import Spec
from hoerg_torch.kernels.cpu.check import Check
from hoerg_torch.kernels.interface import LEAST_ALTERNATING

CHUNK = 8
_UNROLLED = 5


class Folded(abc.ABC):
    """A folded column is `width` vectors, and one more column of zeros follows the last.

    `_places` has two offsets for each column of P: where it goes, and where the sum so far is.
    """

    _places: Pointer

    def __init__(self, spec: Spec, width: int, count: int) -> None:
        self._spec, self._width = spec, width
        self.columns = Vectors(spec.real, spec.lanes, (count + 1) * width)
        for at in loop(0, width):
            self.columns[count * width + at] = spec.full(0)

    def add(self, column: Index, at: Index, entries: Value) -> None:
        """Take in vector `at` of a column. For each vector, columns come in order."""
        target, so_far = (self._places[column * 2 + which].to(INT64) for which in (0, 1))
        vectors = self.columns.start + at * self._spec.lanes
        vectors[target] = vectors.load(so_far, self._spec.lanes) + entries

    def add_across_tensors(self, tensors: Sequence[Pointer], tick: Callable[[], None]) -> Value:
        """Take in a tensor for each lane, and give their defects."""
        spec, columns, check = self._spec, self._spec.columns, Check(self._spec)
        sums = Vectors(spec.real, spec.lanes, columns)
        for column in loop(0, columns):
            sums[column] = spec.full(0)
        for i in loop(0, spec.n):
            for start, count in chunks(columns, CHUNK):
                tick()
                check.see_entries(entries := load_transposed(tensors, i * columns + start, count))
                for offset, entry in enumerate(entries):
                    sums[start + offset] += entry
                    self.add(start + offset, i, entry)
        for column in loop(0, columns):
            check.see_sum(sums[column])
        return check.defect()

    def add_one_tensor(self, tensor: Pointer, tick: Callable[[], None]) -> Value:
        """Take in a tensor with its rows across the lanes, and give its defect. One pass does both."""
        spec, columns, check = self._spec, self._spec.columns, Check(self._spec, CHUNK)
        sums = scratch(spec.real, columns + CHUNK)
        for start, _ in chunks(columns, CHUNK):
            sums[start] = constant(0, spec.real, CHUNK)
        for top, height in chunks(spec.n, spec.lanes):
            rows = [tensor + (top + min(lane, height - 1)) * columns for lane in range(spec.lanes)]
            for start, count in chunks(columns, CHUNK):
                tick()
                check.see_entries(stored := [row.load_first(start, count, CHUNK) for row in rows[:height]])
                sums[start] = sum(stored, sums.load(start, CHUNK))
                for offset, entries in enumerate(load_transposed(rows, start, count)):
                    self.add(start + offset, top // spec.lanes, entries)
        for start, count in chunks(columns, CHUNK):
            check.see_sum(sums.load_first(start, count, CHUNK, fill=1))
        return check.joint_defect()

    @abc.abstractmethod
    def product(self, x: Callable[[Index], Value], turn: Value, tick: Callable[[], None]) -> list[Value]:
        """P x ⋯ x, for an x that repeats after n. Nothing is fused, for the twin's sake."""

    @abc.abstractmethod
    def ticks(self) -> int:
        """In one product."""


def is_across_tensors(n: int, order: int) -> bool:
    """Whether a tensor for each lane fits in the second-level cache."""
    return n <= 14 and n**order + n * orders.multiset_count(n, order) <= 8192


def folded(spec: Spec, width: int) -> Folded:
    return _ByRotation(spec, width) if spec.order == 2 else ByMultiset(spec, width)


class _ByRotation(Folded):
    """F[j, d] = P[:, j, k] + P[:, k, j] for k = (j + d) mod n and d ≤ n/2.

    A pair that would come twice is not added.
    """

    def __init__(self, spec: Spec, width: int) -> None:
        n, self._depth, self._between_ticks = spec.n, spec.n // 2 + 1, max(1, 20 // width)
        stride, zero, self._places = width * spec.lanes, n * self._depth, scratch(INT32, 2 * n * n)
        super().__init__(spec, width, zero)
        for j in map(integer, loop(0, n)):
            for k in loop(0, n):
                d = where(k < j, k - j + n, k - j)
                own = where(d < self._depth, j * self._depth + d, k * self._depth + n - d)
                self._places[(j * n + k) * 2] = (own * stride).to(INT32)
                self._places[(j * n + k) * 2 + 1] = (where((k >= j) | (d * 2).equals(n), zero, own) * stride).to(INT32)

    def product(self, x: Callable[[Index], Value], turn: Value, tick: Callable[[], None]) -> list[Value]:
        """Σⱼ x[j] Σ_d F[j, d] x[j + d].

        j runs backwards on odd turns, so that a step starts with what the last one left in the cache.
        """
        width, totals = self._width, [Variable(self._spec.full(0)) for _ in range(self._width)]
        for place in loop(0, n := self._spec.n, unroll_up_to=_UNROLLED):
            j = place if n < LEAST_ALTERNATING else where((turn & 1).equals(0), place, n - 1 - place)
            first = j * self._depth * width
            inner = [Variable(self.columns[first + at] * x(j)) for at in range(width)]
            for start, count in chunks(self._depth - 1, self._between_ticks):
                tick()
                for d in (start + offset for offset in range(1, count + 1)):
                    for at, total in enumerate(inner):
                        total.value += self.columns[first + d * width + at] * x(j + d)
            for total, own in zip(totals, inner, strict=True):
                total.value += own.value * x(j)
        return [total.value for total in totals]

    def ticks(self) -> int:
        return self._spec.n * -(-(self._depth - 1) // self._between_ticks)


class ByMultiset(Folded):
    """A column for each multiset of `kernels.orders`."""

    def __init__(self, spec: Spec, width: int) -> None:
        own, count = orders.of_columns(spec.n, spec.order), orders.multiset_count(spec.n, spec.order)
        super().__init__(spec, width, count)
        so_far = own.copy()
        so_far[np.unique(own, return_index=True)[1]] = count
        self._places = table(np.stack([own, so_far], 1) * (width * spec.lanes))

    def product(self, x: Callable[[Index], Value], turn: Value, tick: Callable[[], None]) -> list[Value]:
        """Σ x[j₁] Σ x[j₂] ⋯ F[j₁, j₂, ...], over j₁ ≤ j₂ ≤ ⋯, so that no sum is long."""
        place, width = Variable(integer(0)), self._width

        def over(least: Index, levels: int) -> list[Value]:
            if not levels:
                place.value += width
                return [self.columns[place.value - width + at] for at in range(width)]
            totals = [Variable(self._spec.full(0)) for _ in range(width)]
            if levels == 1:
                tick()
            for j in loop(integer(least), self._spec.n):
                for total, inner in zip(totals, over(j, levels - 1), strict=True):
                    total.value += inner * x(j)
            return [total.value for total in totals]

        return over(0, self._spec.order)

    def ticks(self) -> int:
        return orders.multiset_count(self._spec.n, self._spec.order - 1)
