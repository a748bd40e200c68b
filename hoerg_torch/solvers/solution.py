"""What the solvers return."""

from __future__ import annotations

from dataclasses import dataclass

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
    """

    x: Tensor
    converged: Tensor
    iterations: Tensor
    residual: Tensor
    history: Tensor | None
    iterates: Tensor | None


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
