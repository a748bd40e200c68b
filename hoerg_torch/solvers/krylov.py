"""Saad and Schultz's GMRES (1986), for a batch of systems that are known only by their products."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hoerg_torch.kernels.devices import steps_between_polls

BASIS = 40
_RESTARTS = 50
_norm = torch.linalg.vector_norm


def gmres(apply: Callable[[Tensor], Tensor], rhs: Tensor, work: int, exactly: bool) -> Tensor:
    """One cycle, good to about half the digits; or, `exactly`, restarts until the result is accurate, or NaN."""
    eps, size = torch.finfo(rhs.dtype).eps, _norm(rhs, dim=-1)
    if not exactly:
        return _cycle(apply, rhs, size * math.sqrt(eps), work)
    solution, rest, error = torch.zeros_like(rhs), rhs, size
    pending = size > 0
    for _ in range(_RESTARTS):
        solution = solution + _cycle(apply, rest, torch.where(pending, 16 * eps * size, math.inf), work)
        rest = rhs - apply(solution)
        error, before = _norm(rest, dim=-1), error
        pending = pending & (error > 64 * eps * size) & (error < 0.99 * before)
        if not pending.any():
            break
    return torch.where((error <= eps**0.6 * size)[:, None], solution, math.nan)


def _cycle(apply: Callable[[Tensor], Tensor], rhs: Tensor, target: Tensor, work: int) -> Tensor:
    """Arnoldi's process, with the Hessenberg matrix made triangular by a growing product of rotations."""
    (count, n), size = rhs.shape, _norm(rhs, dim=-1)
    depth, live = min(n, BASIS), size > target
    basis = rhs.new_empty(depth + 1, count, n)
    basis[0] = torch.where(live[:, None], rhs / size[:, None], 0.0)
    rotations = torch.eye(depth + 1, dtype=rhs.dtype, device=rhs.device).repeat(count, 1, 1)
    triangle, projected = rotations[:, :depth, :depth].clone(), rhs.new_zeros(count, depth)
    taken = 0
    while taken < depth and (taken % steps_between_polls(rhs.device, work * count) or live.any()):
        k, vector, column = taken, apply(basis[taken]), rhs.new_zeros(count, depth + 1)
        for _ in range(2):  # One pass of Gram–Schmidt loses orthogonality.
            overlaps = (basis[: k + 1] * vector).sum(-1)
            vector = vector - (basis[: k + 1] * overlaps[..., None]).sum(0)
            column[:, : k + 1] += overlaps.T
        column[:, k + 1] = length = _norm(vector, dim=-1)
        column = (rotations * column[:, None]).sum(-1)
        pivot = torch.hypot(column[:, k], length)
        live = live & (pivot > 0)
        cosine, sine = (column[:, k] / pivot)[:, None], (length / pivot)[:, None]
        upper, lower = rotations[:, k], rotations[:, k + 1]
        rotations[:, k], rotations[:, k + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
        column[:, k] = pivot
        triangle[:, : k + 1, k] = torch.where(live[:, None], column[:, : k + 1], triangle[:, : k + 1, k])
        projected[:, k] = torch.where(live, size * rotations[:, k, 0], 0.0)
        live = live & (size * rotations[:, k + 1, 0].abs() > target)
        basis[k + 1] = torch.where(live[:, None], vector / length[:, None], 0.0)
        taken += 1
    weights = torch.linalg.solve_triangular(triangle, projected[..., None], upper=True)
    return (basis[:taken] * weights[:, :taken].transpose(0, 1)).sum(0)
