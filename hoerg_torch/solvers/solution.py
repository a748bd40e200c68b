"""What the solvers return."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from hoerg_torch.results import Result


class ConvergenceWarning(RuntimeWarning):
    """Some items ran out of steps. Their last iterates are returned, with `converged` false."""


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """A solver's answer for each batch item.

    Attributes:
        x: the vector, with shape (..., n).
        converged: whether `residual` is within the tolerance.
        iterations: the steps taken from the start to x.
        residual: ‖G − x‖₁, where G is αPxx + (1 − α)v scaled to sum to one.
        history: on request, the residual after 0, 1, ... steps, with shape (..., steps + 1).
        iterates: on request, x after each, with shape (..., steps + 1, n). An item that has stopped repeats.
        labels: for a triangle tensor, the node that each entry of x belongs to.
    """

    x: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: Tensor | None
    iterates: Tensor | None
    labels: Sequence[Hashable] | None = field(default=None, kw_only=True)

    def top(self, count: int | None = None) -> list[tuple[Hashable, float]]:
        """The largest entries of one x, or all of them, as (label or position, value) in falling order."""
        if self.x.ndim != 1:
            raise ValueError(f"top needs one vector, but x has shape {tuple(self.x.shape)}; use x.topk and labels")
        values, places = self.x.detach().sort(descending=True, stable=True)
        labels = range(len(values)) if self.labels is None else self.labels
        return [
            (labels[place], value)
            for place, value in zip(places[:count].tolist(), values[:count].tolist(), strict=True)
        ]


@dataclass(frozen=True, repr=False, eq=False)
class WalkSolution(Solution):
    """A `Solution` with the occupation vector `y`, of shape (..., n)."""

    y: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class PairSolution(Solution):
    """A `Solution` with `joint`[..., j, k], the probability that the last state is j and the one before it k.

    `x` is its marginal, and `residual` is that of the joint distribution.
    """

    joint: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Eigenpair(Solution):
    """A `Solution` with the eigenvalue λ as `value`. Here ‖x‖₂ = 1, and `residual` is ‖Txx − λx‖₁."""

    value: Tensor
