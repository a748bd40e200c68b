"""Anderson's acceleration (1965) of the lazy iteration, clipped to the simplex."""

from __future__ import annotations

import torch
from torch import Tensor

from hoerg_torch.solvers.linear import solve_dense
from hoerg_torch.solvers.loop import Method, State
from hoerg_torch.solvers.problem import Problem, to_simplex

_WINDOW = 6


class Anderson(Method):
    vectors_held = 5 * _WINDOW

    def start(self, problem: Problem, x: Tensor) -> State:
        differences = x.new_zeros(len(x), max(1, min(_WINDOW, x.shape[1] - 1)), x.shape[1])
        return {"gap_changes": differences, "move_changes": differences, "gap": x, "move": x}

    def step(self, problem: Problem, x: Tensor, image: Tensor, state: State, t: int) -> tuple[Tensor, State]:
        gap, move = image - x, (x + image) / 2
        if t == 0:
            return move, {"gap": gap, "move": move}
        length = torch.linalg.vector_norm(gap - state["gap"], dim=-1, keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
        gaps, moves = (
            torch.cat([((now - state[name]) / length)[:, None], state[f"{name}_changes"][:, :-1]], 1)
            for name, now in (("gap", gap), ("move", move))
        )
        # Least squares by the normal equations; the ridge also covers the places not filled yet.
        gram = torch.stack([(gaps * row[:, None]).sum(-1) for row in gaps.unbind(1)], 1)
        gram.diagonal(0, 1, 2).add_(torch.finfo(x.dtype).eps ** 0.6)
        weights = solve_dense(gram, (gaps * gap[:, None]).sum(-1))
        following = to_simplex(move - (moves * weights[..., None]).sum(1), move)
        return following, {"gap": gap, "move": move, "gap_changes": gaps, "move_changes": moves}
