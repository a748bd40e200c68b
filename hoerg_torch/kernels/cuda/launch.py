"""Defines and launches kernels in the one way that steps round Triton's traps."""

from __future__ import annotations

import contextlib
import inspect
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

INTERPRETED = bool(triton.knobs.runtime.interpret)
MOST_PROGRAMS = 1 << 22  # In one launch. HIP counts threads in 32 bits.
_PROGRAMS_PER_PROCESSOR = 8


class Tile(NamedTuple):
    """What a specialisation compiles in: a program holds `group` units, each `side` wide along its axes."""

    group: int
    side: int
    warps: int = 4


def square_tile(size: int, largest: int = 16, entries: int = 1024) -> Tile:
    """The smaller the size, the more tensors share a program."""
    side = min(largest, max(4, triton.next_power_of_2(size)))
    return Tile(max(1, entries // side**2), side, 4 if side**2 <= entries else 8)


def kernel(function: Callable[..., None]) -> Any:
    """Triton would otherwise compile again for a size of 1, a multiple of 16 or another alignment."""
    parameters = inspect.signature(function).parameters.values()
    run_time = [parameter.name for parameter in parameters if not parameter.name.isupper()]
    return triton.jit(function, do_not_specialize=run_time, do_not_specialize_on_alignment=run_time)


def double(number: float) -> int:
    """A Python float would arrive as float32, so its bits travel instead."""
    return int(struct.unpack("q", struct.pack("d", number))[0])


@triton.jit
def from_double(bits: tl.tensor) -> Any:
    return tl.cast(bits, tl.int64).to(tl.float64, bitcast=True)


@triton.jit
def own_units(first_program: tl.tensor, units: tl.tensor, GROUP: tl.constexpr) -> Any:
    """This program's units, as 64-bit numbers, and which are real. Those past the end repeat the last."""
    unit = (tl.program_id(0).to(tl.int64) + first_program) * GROUP + tl.arange(0, GROUP)
    return tl.minimum(unit, units - 1), unit < units


def parts_for(count: int, tasks: int, tile: Tile, device: torch.device) -> int:
    """Into how many units to cut each tensor's tasks, so that a few large tensors still fill the device."""
    processors = torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1
    return max(1, min(tasks, processors * _PROGRAMS_PER_PROCESSOR * tile.group // count))


def launch(function: Any, tile: Tile, units: int, first: Tensor, *arguments: Tensor | int) -> None:
    """Run function(first_program, units, first, *arguments) over all units, on the device of `first`."""
    programs = -(-units // tile.group)
    # A launch goes to the current device. The interpreter's NumPy would warn of the infinities that kernels use.
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext(), np.errstate(all="ignore"):
        for start in range(0, programs, MOST_PROGRAMS):
            run_programs(function, tile, min(MOST_PROGRAMS, programs - start), start, units, first, *arguments)


def run_programs(function: Any, tile: Tile, programs: int, *arguments: Tensor | int) -> None:
    # Without a stated ceiling, NVIDIA's assembler spills a few registers to reach an occupancy of its own choosing.
    ceiling = {} if torch.version.hip else {"maxnreg": 255}
    function[(programs,)](*arguments, GROUP=tile.group, SIDE=tile.side, num_warps=tile.warps, num_stages=1, **ceiling)
