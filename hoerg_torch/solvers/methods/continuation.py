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
_END = 1e-5


def _length(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


class Continuation(Method):
    """A point is x with s appended. Each attempt has its own w, and so its own curve."""

    default_limit = 2000
    vectors_held = 16
    solves_systems = True

    def __init__(self, attempt: int) -> None:
        self._attempt = attempt

    def start(self, problem: Problem, x: Tensor) -> State:
        states = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device)
        generic = (states.sqrt() * (self._attempt + 1) * math.pi).frac() + 0.05
        w, one = x.lerp(generic / generic.sum(), 0.9 if self._attempt else 0.1), torch.ones_like(x[:, :1])
        point, tangent = torch.cat([w, one], -1), torch.cat([problem.image(w) - w, -one], -1)
        return {
            "w": w,
            "point": point,
            "tangent": tangent / _length(tangent),
            "stride": one * _FIRST_STRIDE,
            "ended": one < 0,
        }

    def step(self, problem: Problem, x: Tensor, image: Tensor, state: State, t: int) -> tuple[Tensor, State]:
        s, moved = state["point"][:, -1:], _along_curve(problem, state)
        ended = state["ended"] | (s < _END) | (s > 1) | (state["stride"] < _END * s)
        following = torch.where(ended, _finish(problem, x, image), moved["point"][:, :-1])
        return to_simplex(following, x), moved | {"ended": ended}


def _along_curve(problem: Problem, state: State) -> State:
    """Predict along the tangent and correct, or stay and shorten the stride."""
    point, tangent, w = state["point"], state["tangent"], state["w"]
    along_s = torch.zeros_like(point)
    along_s[:, -1] = 1
    to_land = point[:, -1:] * (1 - _LANDING_FACTOR) / -tangent[:, -1:]
    is_landing = (to_land > 0) & (to_land < state["stride"])
    stride, normal = torch.where(is_landing, to_land, state["stride"]), torch.where(is_landing, along_s, tangent)

    trial, sizes = point + stride * tangent, []
    for _ in range(_CORRECTIONS):
        x, s = trial[:, :-1], trial[:, -1:]
        system = Linearised(problem, x, 1 - s)
        miss = torch.cat([(1 - s) * (system.image - x) + s * (w - x), torch.zeros_like(s)], -1)
        correction = system.solve_bordered(system.image - w, normal, miss)
        trial = trial + correction
        sizes.append(_length(correction))
    direction = system.solve_bordered(system.image - w, tangent, along_s)

    noise = 64 * torch.finfo(point.dtype).eps
    is_near = (sizes[0] <= 0.3 * stride + noise) & (sizes[-1] <= 1e-3 * stride + noise) & (_length(direction) < 1.25)
    accepted = is_near & (trial[:, :-1].amin(-1, keepdim=True) >= -noise) & (trial[:, -1:] > 0)
    longer = torch.where(sizes[0] <= 0.08 * stride + noise, 2 * stride, stride).clamp(max=_LONGEST_STRIDE)
    return {
        "point": torch.where(accepted, trial, point),
        "tangent": torch.where(accepted, direction / _length(direction), tangent),
        "stride": torch.where(accepted, longer, stride * 0.4),
    }


def _finish(problem: Problem, x: Tensor, image: Tensor) -> Tensor:
    """Where the solutions form a continuum, rounding blurs the curve before its end. Newton's method finishes,
    with a Jacobian shrunk by the residual so that it stays regular."""
    gap = image - x
    return x + Linearised(problem, x, 1 - gap.abs().sum(-1, keepdim=True) / 2).solve(gap)
