"""Studies from end to end, their memory, and clusters."""

import math
import os
import subprocess
import sys
import tempfile
import time
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import torch
from torch.overrides import TorchFunctionMode

import hoerg_torch as ho
from benchmarks import baselines
from benchmarks.harness import Table, in_fresh_process, ms, public_data, race, timed, times
from hoerg_torch.studies import statistics
from hoerg_torch.studies.cluster import connected, task_seconds
from hoerg_torch.studies.tally import tally_rows
from hoerg_torch.studies.writer import Writer

PAPERS = ("tau", "tau_birkhoff", "delta")
LAUNCH = 5e-6


def script(samples, device):
    """The paper's comparison as a careful user would write it. Returns the mean of each column."""
    means = []
    with tempfile.TemporaryDirectory() as out:
        for n in range(2, 11):
            columns = []
            for first in range(0, samples, size := (1 << 20) // n**3):
                P = torch.rand(min(size, samples - first), n, n, n, device=device).clamp_(min=1e-20).log_()
                P /= P.sum(1, keepdim=True)
                values = [baselines.tau_by_cdist(P, "tau"), *(baselines.PLAIN[name](P) for name in PAPERS[1:])]
                columns.append(torch.stack(values).cpu())
            rows = torch.cat(columns, 1)
            named = {"n": [n] * samples, "index": range(samples), **dict(zip(PAPERS, rows.numpy(), strict=True))}
            pq.write_table(pa.table(named), f"{out}/{n}.parquet", compression="none", use_dictionary=False)
            means.append(rows.mean(1))
    return torch.stack(means)


def study(samples, device, **options):
    found = ho.run_study("2-10", samples, coefficients=PAPERS, device=device, **options)
    return torch.tensor([[cell["columns"][name]["mean"] for name in PAPERS] for cell in found.summary])


def throughput(device):
    table = Table(
        "The paper's comparison",
        "τ, τ_H and δ for n from 2 to 10, from drawing the tensors to Parquet rows on disk, against a batched PyTorch "
        "script, with the means compared first. Our time includes the summary but not the figures.",
        ["contender", "tensors", "tensors a second", "ratio"],
    )
    ours, theirs = 200_000, 5000
    contenders = {"ours": lambda: study(ours, device), "script": lambda: script(theirs, device)}
    best = race(contenders, compare=["script"], atol=0.02, rounds=2)
    rate, rival = 9 * ours / best["ours"], 9 * theirs / best["script"]
    table.add("PyTorch script", f"{9 * theirs:,}", f"{rival:,.0f}", "")
    table.add("`run_study`", f"{9 * ours:,}", f"{rate:,.0f}", times(rate / rival))
    return table


def growth(device):
    table = Table(
        "A study's memory",
        "Peak resident memory of a fresh process that runs the default study, with rows, summary and figures.",
        ["tensors", "MB"],
    )
    ho.run_study("2-10", 111_112, device=device)  # Compiling would add to the first figure.
    for total in (10**6, 10**7):
        source = f"ho.run_study('2-10', {-(-total // 9)}, figures=True, device='{device}')\nprint(round(peak()))"
        table.add(f"{total:,}", in_fresh_process(source).strip())
    return table


def central_cost(run, idle):
    """This process's processor time for a study beyond its idling, and the tasks and megabytes that it stored."""
    with mock.patch.object(Writer, "store", autospec=True, side_effect=Writer.store) as store:
        start = time.process_time()
        wall = timed(run)
        seconds = time.process_time() - start - idle * wall
    size = sum(len(file) for call in store.call_args_list for file in call.args[1].files.values())
    return seconds, store.call_count, size / 1e6


def cluster(device):
    table = Table(
        "Workers",
        "The paper's comparison, with its rows, on a running local cluster of one-thread workers.",
        ["workers", "tensors a second", "against one"],
    )
    samples = 1 << 19
    with connected(1, None) as first, connected(2, None) as second:
        contenders = {
            1: lambda: study(samples, device, scheduler=first),
            2: lambda: study(samples, device, scheduler=second),
        }
        best = race(contenders, compare=[2], atol=0, rounds=1)
        # The scheduler and the writer both live in this process, so its processor time is their cost.
        idle = central_cost(lambda: time.sleep(3), 0)[0] / 3
        seconds, tasks, _ = central_cost(lambda: study(2 * samples, device, scheduler=second, summary_only=True), idle)
        written = central_cost(contenders[2], idle)[2] / best[1]
        copying, _, size = central_cost(lambda: ho.run_study(2, 1 << 24, coefficients=PAPERS, scheduler=second), idle)
    for workers, taken in best.items():
        table.add(workers, f"{9 * samples / taken:,.0f}", f"{best[1] / taken:.2f}×")
    each = seconds / tasks
    by_tasks = max(workers for workers in range(1, 10**5) if workers * each <= task_seconds(workers))
    table.method += (
        f" A task costs the scheduler and the writer {each * 1e3:.0f} ms together, however many chunks it has. As "
        f"tasks grow with the cluster, that would fill a core at about {round(by_tasks, -2):,} workers, by "
        f"calculation. Rows cost {copying / size * 1e3:.1f} ms a megabyte, and a worker makes {written:.1f} MB a "
        "second, so with rows the limit is their passage through the writer, at about "
        f"{round(size / copying / written, -1):,.0f} workers. A real disk, network or scheduler may give out sooner."
    )
    return table


def host_time(device):
    table = Table(
        "What a study on a GPU leaves to the host",
        "The tally of a summary-only chunk of the default study at n = 3. The first row is the whole tally and its "
        "merging, as a host does them. The others are calculated: the device's way is run on the CPU, and each of "
        f"PyTorch's operations counts as a launch of {LAUNCH * 1e6:.0f} µs in place of its own time. Merging is left "
        "out of them, as it runs beside the next chunk.",
        ["tallied on", "rows", "the host's serial ms", "less for each row by"],
    )
    settings, usual = ho.run_study(3, 10, summary_only=True).settings, 1 << 17
    for count in (usual, 1 << 22):
        rows = ho.evaluate(ho.random_stochastic(3, (count,), seed=0), settings.coefficients)
        tally = tally_rows(settings, 3, 0, rows)
        if count == usual:
            on_host = race({"host": lambda: tally + tally_rows(settings, 3, 0, rows)})["host"]
            table.add("the host", f"{count:,}", ms(on_host), "")
        serial = math.inf
        for _ in range(20 if count == usual else 3):
            with mock.patch.object(statistics, "is_accelerator", bool), AsLaunches() as launches:
                seconds = timed(lambda: tally_rows(settings, 3, 0, rows))
            serial = min(serial, seconds - launches.seconds + launches.count * LAUNCH)
        table.add("the device", f"{count:,}", ms(serial), times(on_host / usual / (serial / count)))
    return table


class AsLaunches(TorchFunctionMode):
    """Times PyTorch's own work, and counts the calls that would launch a kernel or wait for one."""

    def __init__(self):
        super().__init__()
        self.seconds, self.count, self._kept = 0, 0, []  # A device's memory is not handed back to the system.

    def __torch_function__(self, function, types, args=(), kwargs=None):
        start = time.perf_counter()
        result = function(*args, **(kwargs or {}))
        self.seconds += time.perf_counter() - start
        self._kept.append(result)
        self.count += function.__name__ not in ("__get__", "__len__", "__getitem__", "view", "numpy")
        return result


def start_up(device):
    table = Table(
        "Starting up",
        "Whole processes, taking turns with one that only imports PyTorch. The demo is the README's study. The taxi "
        "tensor needs `HOERG_DATA`.",
        ["what", "seconds", "as a multiple of `import torch`"],
    )
    demo, taxi = (
        ["study", "--n", "2-10", "--samples", "10000", "--seed", "0", "--decide", "--out"],
        public_data("manhattan-taxi-tensor.txt"),
    )

    def python(*arguments, cache=None):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache or folder}
            subprocess.run([sys.executable, *arguments], capture_output=True, check=True, cwd=folder, env=environment)

    with tempfile.TemporaryDirectory() as kept:
        runs = {
            "torch": lambda: python("-c", "import torch"),
            "`import hoerg_torch`": lambda: python("-c", "import hoerg_torch"),
            "the demo, with an empty cache": lambda: python("-m", "hoerg_torch", *demo, "demo"),
            "the demo, with a warm cache": lambda: python("-m", "hoerg_torch", *demo, "demo", cache=kept),
        }
        if taxi:
            runs["`hoerg certify` on the taxi tensor, with an empty cache"] = lambda: python(
                "-m", "hoerg_torch", "certify", taxi
            )
        best = race(runs, rounds=5)
    for name in list(runs)[1:]:
        table.add(name, f"{best[name]:.1f}", f"{best[name] / best['torch']:.2f}×")
    return table
