"""Runs one function on several threads, safely across forks and concurrent callers.

PyTorch's OpenMP threads spin for milliseconds after each operation, and would take the cores of any
pool of ours. Where PyTorch uses GNU OpenMP the work therefore runs on those very threads.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import threading
from collections.abc import Callable

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_SOFT_PAUSE = 1


def _find_gnu_openmp() -> ctypes.CDLL | None:
    # A process forked before this import may have inherited a team whose threads are gone.
    if not hasattr(os, "register_at_fork") or multiprocessing.parent_process() is not None:
        return None
    try:
        library = ctypes.CDLL(torch._C.__file__)
    except OSError:
        return None
    is_gnu = hasattr(library, "GOMP_parallel") and not hasattr(library, "__kmpc_fork_call")
    if not is_gnu or not hasattr(library, "omp_pause_resource_all"):
        return None
    library.GOMP_parallel.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    library.GOMP_parallel.restype = None
    # Ending the forking thread's idle team lets parent and child each start a new one.
    os.register_at_fork(before=lambda: library.omp_pause_resource_all(_SOFT_PAUSE))
    return library


_openmp = _find_gnu_openmp()


def share(tasks: int, threads: int, start_worker: Callable[[], Callable[[int], object]]) -> None:
    """Do tasks 0 to `tasks` - 1. Each thread calls `start_worker` once, for the function that does one."""
    pending = iter(range(tasks))
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            do = start_worker()
            while not errors and (task := next(pending, None)) is not None:
                do(task)
        except BaseException as error:  # Also Ctrl-C, which a C callback would swallow.
            errors.append(error)

    threads = min(threads, tasks)
    if threads <= 1:
        work()
    elif _openmp is not None:
        _openmp.GOMP_parallel(_Task(work), None, threads, 0)
    else:
        helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
    if next(pending, None) is not None:  # An interrupt at the callback's first instruction is lost.
        raise KeyboardInterrupt
