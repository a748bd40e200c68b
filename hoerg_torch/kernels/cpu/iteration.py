"""The power and lazy iterations, with each tensor kept in cache from its check to its last step."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hoerg_torch.kernels.batches import allocator
from hoerg_torch.kernels.compiler.emit import (
    BOOL,
    INT64,
    Index,
    Value,
    Variable,
    across_lanes,
    any_lane,
    constant,
    first_lanes,
    integer,
    loop,
    minimum,
    repeat_while,
    sum_by_halves,
    when,
    where,
)
from hoerg_torch.kernels.compiler.kernel import load
from hoerg_torch.kernels.compiler.launch import Launch
from hoerg_torch.kernels.compiler.memory import Lookahead, Pointer, Vectors, scratch
from hoerg_torch.kernels.compiler.target import machine
from hoerg_torch.kernels.compiler.tracing import Double, Integer, Spec
from hoerg_torch.kernels.cpu.folding import CHUNK, folded, is_across_tensors
from hoerg_torch.kernels.interface import STALL_FACTOR, STALL_STEPS, Iterated, Iteration, Progress
from hoerg_torch.kernels.orders import multiset_count, order_of

_REFUSED, _UNSETTLED = 1, 2
_VECTORS_IN_FIRST_CACHE = 700
_MOST_BYTES_AHEAD = 1 << 17  # More of the next tensor would push this one out of the second-level cache.


def iterate(task: Iteration, count: int, tolerance: float) -> Iterated:
    return Iterating(task.P.shape[-1], task.P.dtype, (count,), order_of(task.P.shape))(
        *task.operands(), task.tol, task.limit, task.impatient, tolerance
    )


def _is_better_across_tensors(n: int, order: int, lanes: int) -> bool:
    """Above order two, one tensor wins if it mostly fills its vectors and several would not stay in the first cache."""
    is_well_filled = n >= 0.6 * (n + -n % lanes)
    is_better_alone = order > 2 and is_well_filled and n * multiset_count(n, order) > _VECTORS_IN_FIRST_CACHE
    return is_across_tensors(n, order) and not is_better_alone


class Iterating:
    """All that depends only on the shapes."""

    def __init__(self, n: int, dtype: torch.dtype, batch: tuple[int, ...], order: int = 2) -> None:
        lanes = machine().lanes(dtype)
        grain = lanes if _is_better_across_tensors(n, order, lanes) else 1
        self._launch = Launch(load(lazy_iteration, n, dtype, order), math.prod(batch), 16 * n ** (order + 1), grain)
        self._x, self._residual = allocator((*batch, n), dtype), allocator(batch, dtype)
        self._iterations = allocator(batch, torch.int64)

    def __call__(
        self, inputs: Sequence[Tensor], varying: int, tol: float, limit: int, impatient: bool, tolerance: float
    ) -> Iterated:
        """The first two arguments are those that `Iteration.operands` gives."""
        out = Progress(self._x(), self._residual(), self._iterations())
        raised = self._launch(*inputs, varying, *out, tol, limit, STALL_FACTOR if impatient else math.inf, tolerance)
        return Iterated(out, bool(raised & _REFUSED), not raised)


def lazy_iteration(
    spec: Spec,
    first: Integer,
    last: Integer,
    P: Pointer,
    alpha: Pointer,
    v: Pointer,
    shift: Pointer,
    x0: Pointer,
    used: Pointer,
    varying: Integer,
    x: Pointer,
    residual: Pointer,
    iterations: Pointer,
    tol: Double,
    limit: Integer,
    stall_factor: Double,
    tolerance: Double,
) -> Value:
    n, inputs = spec.n, (P, alpha, v, shift, x0, used.cast(INT64))

    def item_at(number: Index) -> _Item:
        sizes = enumerate(zip(inputs, (spec.size, 1, n, 1, n, 1), strict=True))
        return _Item(*(start + (varying >> bit & 1) * number * size for bit, (start, size) in sizes))

    layout = _AcrossTensors(spec) if _is_better_across_tensors(n, spec.order, spec.lanes) else _AlongOneTensor(spec)
    raised = Variable(integer(0))
    for start in loop(first, last, layout.items):
        defect = layout.load(lambda lane: item_at(minimum(start + lane, last - 1)))
        raised.value |= any_lane(~(defect <= tolerance.to(spec.real))).to(INT64) * _REFUSED
        error, steps = _run(layout, tol.to(spec.real), limit, stall_factor.to(spec.real))
        raised.value |= any_lane(~(error <= tol.to(spec.real)) | (steps < 2)).to(INT64) * _UNSETTLED
        layout.store(x + start * n, last - start)
        for target, value in ((residual, error), (iterations.cast(INT64), steps)):
            if value.lanes is None:
                target[start] = value
            else:
                target.store_first(start, last - start, value)
    return raised.value


@dataclass
class _Item:
    P: Pointer
    alpha: Pointer
    v: Pointer
    shift: Pointer
    x0: Pointer
    used: Pointer


def _run(
    layout: _AcrossTensors | _AlongOneTensor, tol: Value, limit: Value, stall_factor: Value
) -> tuple[Value, Value]:
    """An item that has stopped keeps its x and its residual, while its neighbours go on."""
    steps, turn = Variable(layout.used), Variable(integer(0))
    lanes = layout.used.lanes
    error, mark = (Variable(constant(math.inf, tol.element, lanes)) for _ in range(2))
    live = Variable(constant(1, BOOL, lanes))
    with repeat_while(lambda: any_lane(live.value)):
        error.value = where(live.value, layout.evaluate(turn.value), error.value)
        live.value &= (error.value > tol) & (steps.value < limit)
        with when((turn.value % STALL_STEPS).equals(0)):
            live.value &= error.value < mark.value * stall_factor
            mark.value = error.value
        layout.advance(live.value)
        steps.value += live.value.to(INT64)
        turn.value += 1
    return error.value, steps.value


def _usual_steps(spec: Spec) -> int:
    """A little under what a random tensor needs, so that the next has arrived when this one ends."""
    return max(2, int(0.8 * math.log(1e-6 if spec.dtype == torch.float32 else 1e-12) / math.log(1 / spec.n)))


class _AcrossTensors:
    """A tensor in each lane."""

    def __init__(self, spec: Spec) -> None:
        self._spec, self.items, self._busy, n = spec, spec.lanes, _usual_steps(spec), spec.n
        self._folded = folded(spec, n)
        self._x, self._v, self._image = (Vectors(spec.real, spec.lanes, size) for size in (2 * n, n, n))

    def load(self, item_in: Callable[[Index], _Item]) -> Value:
        spec, n, lanes = self._spec, self._spec.n, self._spec.lanes
        alpha, shift, used = Vectors(spec.real, lanes, 1), Vectors(spec.real, lanes, 1), Vectors(INT64, lanes, 1)
        for lane in loop(0, lanes):
            item = item_in(lane)
            alpha.start[lane], shift.start[lane], used.start[lane] = item.alpha[0], item.shift[0], item.used[0]
            for j in range(n):
                self._x.start[j * lanes + lane], self._v.start[j * lanes + lane] = item.x0[j], item.v[j]
        self._alpha, self._shift, self.used = alpha[0], shift[0], used[0]
        tensors = [item_in(lane).P for lane in range(lanes)]
        ticks = n * -(-spec.columns // CHUNK) + self._busy * self._folded.ticks()
        self._ahead = Lookahead(tensors[0] + lanes * spec.size, lanes * spec.size, ticks)
        return self._folded.add_across_tensors(tensors, self._ahead.tick)

    def evaluate(self, turn: Value) -> Value:
        n = self._spec.n
        for i in range(n // 2):
            self._x[n + i] = self._x[i]
        totals = self._folded.product(self._x.__getitem__, turn, lambda: self._ahead.tick_if(turn < self._busy))
        image = [total * self._alpha + self._v[i] * (1 - self._alpha) for i, total in enumerate(totals)]
        scale = constant(1, self._spec.real) / sum_by_halves(image)
        for i in range(n):
            self._image[i] = image[i] * scale
        return sum_by_halves([abs(self._image[i] - self._x[i]) for i in range(n)])

    def advance(self, live: Value) -> None:
        for i in range(self._spec.n):
            self._x[i] = where(live, _blend(self._image[i], self._x[i], self._shift), self._x[i])

    def store(self, out: Pointer, count: Value) -> None:
        n, lanes = self._spec.n, self._spec.lanes
        for lane in loop(0, minimum(count, lanes)):
            for i in range(n):
                out[lane * n + i] = self._x.start[i * lanes + lane]


class _AlongOneTensor:
    """One tensor, with its rows across the lanes."""

    items = 1

    def __init__(self, spec: Spec) -> None:
        self._spec, self._busy, n = spec, _usual_steps(spec), spec.n
        self._pieces = [(at, min(spec.lanes, n - at)) for at in range(0, n, spec.lanes)]
        self._x, self._image = (scratch(spec.real, n + spec.lanes) for _ in range(2))
        self._folded, self._repeated = folded(spec, len(self._pieces)), scratch(spec.real, 2 * n + spec.lanes)

    def load(self, item_in: Callable[[Index], _Item]) -> Value:
        spec, width = self._spec, len(self._pieces)
        self._item = item = item_in(0)
        self.used = item.used[0]
        for at, count in self._pieces:
            self._x[at] = item.x0.load_first(at, count, spec.lanes)
        ticks = width * -(-spec.columns // CHUNK) + self._busy * self._folded.ticks()
        self._ahead = Lookahead(item.P + spec.size, min(spec.size, _MOST_BYTES_AHEAD // spec.dtype.itemsize), ticks)
        return self._folded.add_one_tensor(item.P, self._ahead.tick)

    def evaluate(self, turn: Value) -> Value:
        spec, item = self._spec, self._item
        for start, (at, _) in itertools.product((0, spec.n), self._pieces):
            self._repeated[start + at] = self._x.load(at, spec.lanes)
        totals = self._folded.product(self._repeated.__getitem__, turn, lambda: self._ahead.tick_if(turn < self._busy))
        image = [
            where(first_lanes(count, spec.lanes), total * item.alpha[0] + teleported * (1 - item.alpha[0]), 0)
            for total, (at, count) in zip(totals, self._pieces, strict=True)
            for teleported in [item.v.load_first(at, count, spec.lanes)]
        ]
        scale, gaps = constant(1, spec.real) / across_lanes(Value.__add__, sum_by_halves(image)), []
        for (at, _), entries in zip(self._pieces, image, strict=True):
            self._image[at] = entries * scale
            gaps.append(abs(entries * scale - self._x.load(at, spec.lanes)))
        return across_lanes(Value.__add__, sum_by_halves(gaps))

    def advance(self, live: Value) -> None:
        with when(live):
            for at, _ in self._pieces:
                image, x = (vector.load(at, self._spec.lanes) for vector in (self._image, self._x))
                self._x[at] = _blend(image, x, self._item.shift[0])

    def store(self, out: Pointer, count: Value) -> None:
        for at, length in self._pieces:
            out.store_first(at, length, self._x.load(at, self._spec.lanes))


def _blend(image: Value, x: Value, shift: Value) -> Value:
    return image * shift + x * (1 - shift)
