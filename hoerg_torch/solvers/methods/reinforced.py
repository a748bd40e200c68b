"""The vertex-reinforced walk x ← Pxy, y ← cₜx + (1 − cₜ)y. With cₜ = 1 it is the iteration x ← Pxₜxₜ₋₁."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from hoerg_torch.solvers.loop import Method, State
from hoerg_torch.solvers.problem import Problem


class Reinforced(Method):
    default_limit = 10_000
    reported = ("y",)

    def __init__(self, schedule: Callable[[int], float] = lambda t: 1.0) -> None:
        self._schedule = schedule

    def start(self, problem: Problem, x: Tensor) -> State:
        return {"y": x}

    def step(self, problem: Problem, x: Tensor, image: Tensor, state: State, t: int) -> tuple[Tensor, State]:
        y = state["y"].lerp(x, self._schedule(t))
        return problem.image(x, state["y"]), {"y": y / y.sum(-1, keepdim=True)}
