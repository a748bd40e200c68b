"""Takes a flat batch through its stages, in groups of bounded size, handing on only the items that need more."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hoerg_torch.kernels import calls
from hoerg_torch.kernels.devices import is_capturing, most_precise_dtype, refuse_in_capture
from hoerg_torch.kernels.interface import Iteration, Progress
from hoerg_torch.solvers.linear import items_at_once
from hoerg_torch.solvers.loop import Observer, State, iterate
from hoerg_torch.solvers.methods.lazy import Lazy
from hoerg_torch.solvers.methods.newton import Newton
from hoerg_torch.solvers.plans import Stage
from hoerg_torch.solvers.problem import Problem, pick, to_simplex
from hoerg_torch.tensors.dense import Dense

_ON_A_FACE = Stage(Newton(), steps=12, precise=True)
_CLOSE, _SHRINKING, _SMALL = 1e-4, 0.02, (1e-5, 1e-3, 0.05)


@dataclass
class Run:
    """`given` is the first stage's state, such as the shift; what that stage reports replaces it."""

    problem: Problem
    count: int
    tol: float
    limit: int
    given: State
    observe: Observer | None
    handed_on: Tensor | None = None  # The items that the first stage left unfinished, if there were any.

    def through(
        self, stages: Sequence[Stage], x0: Tensor, check: Callable[[], object] | None, progress: Progress | None = None
    ) -> Progress:
        """`check` raises if P is not stochastic. A fused kernel makes it needless unless it sees a fault.

        A given `progress` is that of the first stage.
        """
        if len(stages) > 1:
            refuse_in_capture(x0.device, "this method", 'pass method="power" or "lazy", with max_iter')
        if progress is None:
            used = torch.zeros(1, dtype=torch.int64, device=x0.device)
            progress = self._fused(stages[0], self.problem, self.count, x0, used, check)
        if progress is None:
            if check is not None:
                check()
            progress = self._first_in_groups(stages[0], x0)
        for stage in stages[1:]:
            # No method improves on a residual that is all rounding.
            floor = max(self.tol, torch.finfo(x0.dtype).eps * (4 if stage.has_end_game else 0))
            pending = ((progress.residual > floor) & (progress.iterations < self.limit)).nonzero()[:, 0]
            if not len(pending):
                break
            if self.handed_on is None:
                self.handed_on = pending
            for items in pending.split(self._group_size(stage)):
                problem = self.problem.select(items)
                after = self._advance(stage, problem, items, progress.x[items], progress.iterations[items])
                update(progress, items, after, after.residual < progress.residual[items])
        return progress

    def _first_in_groups(self, stage: Stage, x0: Tensor) -> Progress:
        used = torch.zeros(self.count, dtype=torch.int64, device=x0.device)
        progress = Progress(x0.new_empty(self.count, x0.shape[1]), x0.new_empty(self.count), used)
        self.given = {name: values.expand(self.count, -1).clone() for name, values in self.given.items()}
        size = self._group_size(stage)
        for number, items in enumerate(torch.arange(self.count, device=x0.device).split(size)):
            problem = self.problem.select(slice(number * size, (number + 1) * size))  # A slice copies nothing.
            found = self._advance(stage, problem, items, pick(x0, items).expand(len(items), -1), used[items])
            for values, part in zip(progress, found, strict=True):
                values[items] = part
        return progress

    def _group_size(self, stage: Stage) -> int:
        return items_at_once(self.problem.operator, stage.method.vectors_held, stage.method.solves_systems)

    def _advance(self, stage: Stage, problem: Problem, items: Tensor, x: Tensor, used: Tensor) -> Progress:
        found = None if self.given else self._fused(stage, problem, len(items), x, used, None)
        if found is None:
            found = self._looped(stage, problem, items, x, used)
        return self._end_game(problem, items, found, found.iterations > used) if stage.has_end_game else found

    def _fused(
        self, stage: Stage, problem: Problem, count: int, x: Tensor, used: Tensor, check: Callable[[], object] | None
    ) -> Progress | None:
        if not (isinstance(stage.method, Lazy) and isinstance(problem.operator, Dense)) or self.observe is not None:
            return None
        shift = self.given["shift"] if stage.method.shift is None else x.new_full((1, 1), stage.method.shift)
        operands = problem.operator.weights, problem.alpha, problem.v, shift, x, used
        outcome = calls.iterate(Iteration(*operands, self.tol, self.limit, stage.impatient), count, check is not None)
        if outcome is not None and outcome.refused and check is not None:
            check()
        return None if outcome is None else outcome.progress

    def _looped(self, stage: Stage, problem: Problem, items: Tensor, x: Tensor, used: Tensor) -> Progress:
        dtype, observe = most_precise_dtype(x.device) if stage.precise else x.dtype, self.observe
        is_widened = dtype != x.dtype
        tol = x.new_full((len(x),), self.tol / 8 if is_widened else self.tol, dtype=dtype)
        found, reports = iterate(
            problem.to(dtype) if is_widened else problem,
            stage.method,
            x.to(dtype),
            used,
            tol,
            (used + (stage.steps or self.limit)).clamp(max=self.limit),
            given={name: values[items] for name, values in self.given.items()},
            impatient=stage.impatient,
            unpolled_steps=self.limit if is_capturing(x.device) else None,
            observe=None if observe is None else lambda some, progress: observe(items[some], progress),
        )
        for name in reports.keys() & self.given.keys():
            self.given[name][items] = reports[name]
        if is_widened:
            rounded = found.x.to(x.dtype)
            return Progress(rounded, problem.evaluate(rounded)[1], found.iterations)
        return found

    def _end_game(self, problem: Problem, items: Tensor, found: Progress, has_moved: Tensor) -> Progress:
        """At a multiple root on the boundary, a tiny residual leaves x far off, with Newton's steps shrinking some
        entries by a steady factor. Set those to zero and solve on that face, where the root is usually simple.
        For an item that is close and still has not converged, try the faces that its small entries suggest."""
        dtype, x = most_precise_dtype(found.x.device), found.x.clone()
        is_close = has_moved & (found.residual <= max(_CLOSE, self.tol))
        shrinking = Newton().correction(problem.to(dtype), x.to(dtype)) < -_SHRINKING * x
        for attempt, vanishing in enumerate([shrinking, *(x < small * x.amax(-1, keepdim=True) for small in _SMALL)]):
            is_wanted = is_close & (found.iterations < self.limit) & ((found.residual > self.tol) | (attempt == 0))
            some = (is_wanted & vanishing.any(-1)).nonzero()[:, 0]
            if len(some):
                snapped = to_simplex(x[some] * ~vanishing[some], x[some])
                after = self._looped(_ON_A_FACE, problem.select(some), items[some], snapped, found.iterations[some] + 1)
                update(found, some, after, after.residual <= self.tol)
        return found


def update(progress: Progress, items: Tensor, after: Progress, improved: Tensor) -> None:
    """The steps count either way."""
    progress.x[items] = torch.where(improved[:, None], after.x, progress.x[items])
    progress.residual[items] = torch.where(improved, after.residual, progress.residual[items])
    progress.iterations[items] = after.iterations
