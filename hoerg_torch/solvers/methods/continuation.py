"""Follows the solutions of x = (1 − s)G(x) + sw by arclength, from x = w at s = 1 towards s = 0.

With w = v this is Bucci and Poloni's continuation in α (2022). A generic positive w keeps the curve
free of branch points and inside the simplex (Chow, Mallet-Paret and Yorke, 1978), and folds do not
stop it. The residual is about s, so s is the variable: it shrinks by a factor and is never stepped past.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hoerg_torch.solvers.linear import Linearised
from hoerg_torch.solvers.loop import Method, State
from hoerg_torch.solvers.problem import Problem, to_simplex

_CORRECTIONS = 3
_FIRST_STRIDE, _LONGEST_STRIDE = 0.2, 0.4
_LANDING_FACTOR = 1e-3
_STEPS_FOR_A_CURVE = 300


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


class Continuation(Method):
    """A point is x with s appended. An item that loses its curve starts on another, from a new w."""

    default_limit = 2000
    vectors_held = 16
    solves_systems = True

    def start(self, problem: Problem, x: Tensor) -> State:
        return self._new_curve(problem, x, torch.zeros_like(x[:, :1])) | {"origin": x}

    def _new_curve(self, problem: Problem, origin: Tensor, attempt: Tensor) -> State:
        states = torch.arange(1, origin.shape[1] + 1, dtype=origin.dtype, device=origin.device)
        generic = (states.sqrt() * (attempt + 1) * math.pi).frac() + 0.05
        w = origin.lerp(generic / generic.sum(-1, keepdim=True), torch.where(attempt > 0, 0.9, 0.1).to(origin.dtype))
        one = torch.ones_like(attempt)
        tangent = torch.cat([problem.image(w) - w, -one], -1)
        point, stride = torch.cat([w, one], -1), one * _FIRST_STRIDE
        return {
            "w": w,
            "point": point,
            "tangent": tangent / _length(tangent),
            "stride": stride,
            "age": one,
            "attempt": attempt,
        }

    def step(self, problem: Problem, x: Tensor, image: Tensor, state: State, t: int) -> tuple[Tensor, State]:
        point, tangent, w = state["point"], state["tangent"], state["w"]
        along_s = torch.zeros_like(point)
        along_s[:, -1] = 1
        to_land = point[:, -1:] * (1 - _LANDING_FACTOR) / -tangent[:, -1:]
        is_landing = (to_land > 0) & (to_land < state["stride"])
        stride, normal = torch.where(is_landing, to_land, state["stride"]), torch.where(is_landing, along_s, tangent)

        trial, sizes = point + stride * tangent, []
        for _ in range(_CORRECTIONS):
            at, s = trial[:, :-1], trial[:, -1:]
            system = Linearised(problem, at, 1 - s)
            miss = torch.cat([(1 - s) * (system.image - at) + s * (w - at), torch.zeros_like(s)], -1)
            correction = system.solve_bordered(system.image - w, normal, miss)
            trial = trial + correction
            sizes.append(_length(correction))
        direction = system.solve_bordered(system.image - w, tangent, along_s)

        noise = 64 * torch.finfo(x.dtype).eps
        is_near = (
            (sizes[0] <= 0.3 * stride + noise) & (sizes[-1] <= 1e-3 * stride + noise) & (_length(direction) < 1.25)
        )
        accepted = is_near & (trial[:, :-1].amin(-1, keepdim=True) >= -noise) & (trial[:, -1:] > 0)
        growth = torch.where(sizes[0] <= 0.08 * stride + noise, 2.0, 1.0)
        moved = {
            "w": w,
            "point": torch.where(accepted, trial, point),
            "tangent": torch.where(accepted, direction / _length(direction), tangent),
            "stride": torch.where(accepted, (stride * growth).clamp(max=_LONGEST_STRIDE), stride * 0.4),
            "age": state["age"] + 1,
            "attempt": state["attempt"],
        }
        following = to_simplex(moved["point"][:, :-1], x)
        is_lost = (moved["age"] > _STEPS_FOR_A_CURVE) | (moved["stride"] < noise / 64) | (moved["point"][:, -1:] > 1)
        fresh = self._new_curve(problem, state["origin"], state["attempt"] + 1)
        return following, {name: torch.where(is_lost, fresh[name], values) for name, values in moved.items()}
