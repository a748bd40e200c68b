"""Turns a traced kernel and its compile-time constants into a cached Numba function."""

from __future__ import annotations

import functools
import hashlib
import inspect
import os
import threading
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding
import numba
import torch
from llvmlite import ir
from numba.extending import intrinsic

from hoerg_torch.kernels.cpu import emit
from hoerg_torch.kernels.cpu.emit import BYTE, FLOAT32, FLOAT64, INT32, INT64, Value, Variable
from hoerg_torch.kernels.cpu.memory import Pointer

# The annotation of a kernel's argument says how it is passed: Pointer, Integer or Double.
Integer: TypeAlias = Value
Double: TypeAlias = Value
Emitter: TypeAlias = Callable[..., "Value | None"]


@dataclass(frozen=True)
class Machine:
    vector_bytes: int
    registers: int


def machine() -> Machine:
    """The vector registers of the processor that Numba compiles for."""
    return _host()


@functools.cache
def _host() -> Machine:
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    present = set(features.split(","))
    if "+avx512f" in present:
        return Machine(64, 32)
    if "+avx" in present:
        return Machine(32, 16)
    return Machine(16, 32 if "+neon" in present else 16)


@dataclass(frozen=True)
class Spec:
    """What every kernel knows at compile time. A kernel's own constants follow as keywords."""

    n: int
    dtype: torch.dtype
    machine: Machine

    @property
    def real(self) -> ir.Type:
        return FLOAT32 if self.dtype == torch.float32 else FLOAT64

    @property
    def index(self) -> ir.Type:
        """The integer type as wide as `real`."""
        return INT32 if self.dtype == torch.float32 else INT64

    @property
    def lanes(self) -> int:
        return self.machine.vector_bytes // self.dtype.itemsize

    def full(self, number: float) -> Value:
        return emit.constant(number, self.real, self.lanes)

    def vector_for(self, count: int) -> int:
        """The lanes of the narrowest vector that covers `count` elements, at most a register."""
        return min(self.lanes, 1 << max(count - 1, 1).bit_length())


@dataclass(frozen=True)
class Kernel:
    """Called with the tuple (scratch address, first, last, *arguments); returns nonzero to raise a flag."""

    function: Callable[..., int]
    scratch_bytes: int


_kernels: dict[tuple[object, ...], Kernel] = {}
_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child forked during a compilation would inherit Numba's locks, held for ever.
    os.register_at_fork(
        before=_compiling.acquire, after_in_parent=_compiling.release, after_in_child=_compiling.release
    )


def load(emitter: Emitter, n: int, dtype: torch.dtype, **constants: object) -> Kernel:
    """The kernel `emitter(spec, first, last, ..., **constants)`, from memory, disk or the compiler."""
    key = (emitter, n, dtype, machine(), *constants.items())
    if key not in _kernels:
        with _compiling:
            if key not in _kernels:
                _kernels[key] = _build(emitter, Spec(n, dtype, machine()), constants)
    return _kernels[key]


@functools.cache
def _source_digest() -> str:
    """Numba's cache only watches the file that holds the entry point; kernels span this package."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _entry(arguments: Any) -> Any:
    return traced_body(arguments)  # type: ignore[name-defined]  # noqa: F821 (bound in _build)


def _build(emitter: Emitter, spec: Spec, constants: dict[str, object]) -> Kernel:
    parameters = list(inspect.signature(emitter).parameters.values())[1:]
    kinds = ["Pointer", *(p.annotation for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD)]
    packed = numba.types.Tuple([numba.float64 if kind == "Double" else numba.int64 for kind in kinds])

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        words = [builder.extract_value(arguments[0], position) for position in range(len(kinds))]
        return _trace(builder, words, kinds, spec, functools.partial(emitter, spec, **constants))

    # A name of its own gives each specialisation its own cache files, so processes cannot mix them up.
    identity = f"{_source_digest()}{emitter.__module__}{spec}{constants}"
    name = f"{emitter.__name__}_{spec.n}_{hashlib.sha256(identity.encode()).hexdigest()[:20]}"
    body = intrinsic(lambda typing_context, arguments: (numba.int64(arguments), generate))
    entry = types.FunctionType(_entry.__code__, {"__name__": __name__, "traced_body": body}, name)
    entry.__qualname__ = name
    function = _compile(entry, numba.int64(packed))
    return Kernel(function, function(tuple(0.0 if kind == "Double" else 0 for kind in kinds)))


def _compile(function: Callable[..., Any], signature: Any) -> Callable[..., int]:
    jit = functools.partial(numba.njit, signature, nogil=True, no_cfunc_wrapper=True, error_model="numpy")
    try:
        return jit(cache=True)(function)
    except Exception:  # Nowhere to write, a full disk or a damaged cache; a real fault is raised again below.
        return jit(cache=False)(function)


def _trace(builder: ir.IRBuilder, words: list[ir.Value], kinds: list[str], spec: Spec, body: Emitter) -> ir.Value:
    """Emit the kernel. Called with a null scratch address, it returns the scratch size that it needs."""
    trace = emit.Trace(builder, builder.inttoptr(words[0], BYTE.as_pointer()))
    token = emit.current_trace.set(trace)
    try:
        arguments = [
            Pointer(builder.inttoptr(word, BYTE.as_pointer()), spec.real) if kind == "Pointer" else Value(word)
            for word, kind in zip(words[1:], kinds[1:], strict=True)
        ]
        asks_for_size = Value(words[0]).equals(0)
        flag = Variable(emit.integer(0))
        with emit.when(~asks_for_size):
            raised = body(*arguments)
            if raised is not None:
                flag.value = emit.any_lane(raised).to(INT64)
        return emit.where(asks_for_size, trace.scratch_bytes, flag.value).ir
    finally:
        emit.current_trace.reset(token)
