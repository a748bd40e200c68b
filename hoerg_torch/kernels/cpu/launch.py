"""Spreads a compiled kernel over threads."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hoerg_torch.kernels import threads
from hoerg_torch.kernels.cpu.compiler import Kernel
from hoerg_torch.kernels.cpu.memory import CACHE_LINE

_LEAST_WORK_PER_THREAD = 1 << 18
_MOST_WORK_PER_TASK = 1 << 31  # Ctrl-C is noticed between tasks.
_TASKS_PER_THREAD = 4
_SCRATCH_BUDGET = 160 << 20


def thread_count(work: int) -> int:
    return max(1, min(torch.get_num_threads(), work // _LEAST_WORK_PER_THREAD))


def launch(kernel: Kernel, items: int, work: int, *arguments: Tensor | float | None, grain: int = 1) -> bool:
    """Run the kernel on range(items), cut at multiples of `grain`. True if it raised its flag.

    `work` is a rough count of the operations for one item.
    """
    words = [a.data_ptr() if isinstance(a, Tensor) else 0 if a is None else a for a in arguments]
    workers = min(thread_count(items * work), max(1, _SCRATCH_BUDGET // (kernel.scratch_bytes + 1)))
    tasks = max(1 if workers == 1 else workers * _TASKS_PER_THREAD, items * work // _MOST_WORK_PER_TASK)
    size = max(1, -(-items // (tasks * grain))) * grain
    flags = []

    def start_worker() -> Callable[[int], None]:
        memory = np.empty(kernel.scratch_bytes + CACHE_LINE, np.uint8)

        def do(task: int) -> None:
            address = -(-memory.__array_interface__["data"][0] // CACHE_LINE) * CACHE_LINE
            flags.append(kernel.function((address, task * size, min(items, (task + 1) * size), *words)))

        return do

    threads.share(-(-items // size), workers, start_worker)
    return any(flags)
