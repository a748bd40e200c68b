"""The power method x ← G(x), and the lazy method x ← σG(x) + (1 − σ)x."""

from __future__ import annotations

from torch import Tensor

from hoerg_torch.solvers.loop import Method, State
from hoerg_torch.solvers.problem import Problem


class Lazy(Method):
    """With no shift of its own, it takes one for each item from the state."""

    default_limit = 10_000

    def __init__(self, shift: float | None = None) -> None:
        self.shift = shift

    def step(self, problem: Problem, x: Tensor, image: Tensor, state: State, t: int) -> tuple[Tensor, State]:
        if self.shift == 1:
            return image, {}
        return x.lerp(image, state["shift"] if self.shift is None else self.shift), {}
