"""The back end's entry points. A kernel runs only once its trial has passed on that device."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hoerg_torch.kernels import portable
from hoerg_torch.kernels.comparisons import fault_of
from hoerg_torch.kernels.cuda import (
    coefficients,
    conclusions,
    contraction,
    coordinates,
    iteration,
    sampling,
    trials,
    walks,
)
from hoerg_torch.kernels.cuda import triangle_product as triangles
from hoerg_torch.kernels.cuda.launch import Special
from hoerg_torch.kernels.devices import is_capturing
from hoerg_torch.kernels.interface import LARGEST_ITERATED, Iterated, Iteration, Measured, Pattern
from hoerg_torch.kernels.orders import order_of
from hoerg_torch.kernels.stream import Draw, Walks
from hoerg_torch.kernels.triangles import Triangles
from hoerg_torch.notes import note

_MOST_WITH_32_BIT_OFFSETS = 1280**3
_verdicts: dict[tuple[Special, torch.dtype, torch.device], bool] = {}


def _is_trusted(trial: trials.Trial, like: Tensor) -> bool:
    key = trial.special, like.dtype, like.device
    if (verdict := _verdicts.get(key)) is not None:
        return verdict
    name = f"the Triton kernel {trial.special.name}"
    if is_capturing(like.device):  # A trial waits for the device, so it is put off.
        note(f"{name} is yet to be tried, so this CUDA graph holds the portable path; call once before capturing")
        return False
    reason = fault_of(lambda: trial.run(like.dtype, like.device))
    _verdicts[key] = reason is None
    if reason is not None:
        message = f"{name} failed its trial for {like.dtype} on {like.device} ({reason})"
        note(f"{message}; the portable path takes its place. Run `hoerg doctor`", RuntimeWarning)
    return reason is None


def _flag(like: Tensor, tolerance: float) -> Tensor:
    return (like.new_zeros if tolerance < math.inf else like.new_empty)(1, dtype=torch.int32)


def _is_raised(flag: Tensor, tolerance: float) -> bool:
    return tolerance < math.inf and bool(flag.item())


def measure(P: Tensor, names: tuple[str, ...], tolerance: float, witness: bool, vector: Tensor | None) -> Measured:
    count, n, depth, _ = P.shape
    flag, done, found = _flag(P, tolerance), list[str](), list[tuple[Tensor, Tensor | None]]()
    for plan in (
        coefficients.passes(names, n, depth, P.itemsize, witness) if n * n * depth <= _MOST_WITH_32_BIT_OFFSETS else ()
    ):
        if _is_trusted(trials.of_pass(plan, n, depth, witness), P):
            bits = coefficients.part_bits_for(plan, count, P.device)
            found.append(coefficients.run_pass(plan, P, vector, witness, flag, tolerance, bits))
            done += plan.names
    refused = False
    if rest := tuple(name for name in names if name not in done):
        others = portable.measure(P, rest, math.inf if found else tolerance, witness, vector)
        found, done, refused = [*found, others[:2]], [*done, *rest], others.refused
    values, codes = found[0]
    if tuple(done) != names or len(found) > 1:
        values = _in_order([part for part, _ in found], done, names)
        codes = _in_order([part for _, part in found if part is not None], done, names) if witness else None
    return Measured(values, codes, refused or _is_raised(flag, tolerance))


def _in_order(tables: list[Tensor], done: list[str], names: tuple[str, ...]) -> Tensor:
    rows = [row for table in tables for row in table]
    return torch.stack([rows[done.index(name)] for name in names])


def conclude(values: Tensor, alpha: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    return (conclusions if _is_trusted(trials.OF_CONCLUSIONS, values) else portable).conclude(values, alpha, rounding)


def contract(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    trial = trials.of_contraction(P.shape[-1], y is None)
    return contraction.contract(trial.special, P, x, y) if _is_trusted(trial, P) else portable.contract(P, x, y)


def sample(out: Tensor, draw: Draw) -> None:
    (sampling if _is_trusted(trials.of_sampler(draw.is_flat), out) else portable).sample(out, draw)


def iterate(task: Iteration, count: int, tolerance: float) -> Iterated | None:
    if task.P.shape[-1] > LARGEST_ITERATED:
        return None
    trial, flag = (
        trials.of_iteration(task.P.shape[-1], task.P.itemsize, order_of(task.P.shape)),
        _flag(task.P, tolerance),
    )
    if not _is_trusted(trial, task.P):
        return None
    return Iterated(iteration.iterate(trial.special, task, count, flag, tolerance), _is_raised(flag, tolerance))


def walk(out: Tensor, P: Tensor, chain: Walks, tolerance: float) -> bool:
    if not _is_trusted(trials.OF_WALKS, P):
        return portable.walk(out, P, chain, tolerance)
    walks.walk(out, P, chain, flag := _flag(P, tolerance), tolerance)
    return _is_raised(flag, tolerance)


def sparse_product(pattern: Pattern, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor] | None:
    return coordinates.sparse_product(pattern, values, vectors) if _is_trusted(trials.OF_SPARSE, values) else None


def triangle_product(graph: Triangles, dangling: Tensor, beta: Tensor, x: Tensor, y: Tensor) -> Tensor | None:
    if (
        len(graph.thirds)
        and _is_trusted(trials.OF_TRIANGLES, x)
        and _is_trusted(trials.OF_SPARSE, x.new_empty(0, dtype=torch.float64))
    ):
        return triangles.triangle_product(graph, dangling, beta, x, y)
    return None
