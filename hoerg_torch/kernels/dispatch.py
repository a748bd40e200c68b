"""The one place that chooses a back end."""

from __future__ import annotations

import importlib
from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType

import torch

from hoerg_torch.kernels import portable, threads  # noqa: F401 (its fork hook must be in place before any fork)

BACKENDS = ("auto", "portable", "numba")

# Work is counted in terms, of which the portable path does about 10⁹ a second.
_WORTH_COMPILING = 1 << 22
_COST_OF_A_CALL = 1 << 19
_COST_OF_COMPILING = 1 << 29

_requested: ContextVar[str] = ContextVar("backend", default="auto")
_portable_work: Counter[Hashable] = Counter()


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Use one back end within a `with` block, in this thread.

    "auto", the default, takes the fused kernels of the tensor's device, but leaves small inputs on
    the portable path so that they never wait for a compiler. "portable" is plain PyTorch on any
    device. "numba" insists on the CPU kernels.

    >>> with ho.backend("portable"):
    ...     ho.tau(ho.example("sparse"))
    tensor(0.5000, dtype=torch.float64)
    """
    if name not in BACKENDS:
        raise ValueError(f"unknown back end {name!r}; choose from {', '.join(BACKENDS)}")
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


def choose(device: torch.device, work: int, exact_twin: Hashable | None = None) -> ModuleType:
    """The back end for one call.

    `exact_twin` names a kernel whose portable twin gives the same bits. Small calls move to such a
    kernel once it is loaded, or once they have together cost as much as compiling it. For other
    kernels the choice depends on the size alone, so that repeating a call repeats its result.
    """
    name = _requested.get()
    if name == "numba" and device.type != "cpu":
        raise ValueError(f'the "numba" back end needs CPU tensors, not {device.type}; use ho.backend("auto")')
    if name == "auto":
        name = "numba" if device.type == "cpu" and _is_worth_compiling(work, exact_twin) else "portable"
    return portable if name == "portable" else importlib.import_module("hoerg_torch.kernels.cpu")


def _is_worth_compiling(work: int, exact_twin: Hashable | None) -> bool:
    is_large = work >= _WORTH_COMPILING
    if exact_twin is None:
        return is_large
    _portable_work[exact_twin] += _COST_OF_COMPILING if is_large else work + _COST_OF_A_CALL
    return _portable_work[exact_twin] >= _COST_OF_COMPILING
