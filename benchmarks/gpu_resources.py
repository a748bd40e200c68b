"""Compiles every Triton specialisation ahead of time, with no GPU, and reports what each uses.

`python -m benchmarks.gpu_resources` prints the tables of docs/gpu.md; with `--json`, the figures for each target.
"""

import json
import re
import subprocess
import sys
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from hoerg_torch.kernels.cuda import launch, trials

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int64: "*i64"}


class Intercepted(Exception):
    pass


def first_launch(trial, dtype):
    """The arguments and options with which the package really launches a specialisation."""

    def intercept(*arguments, grid, warmup, **options):
        raise Intercepted(arguments, options)

    try:
        with mock.patch.object(trial.kernel, "run", intercept):
            trial.run(dtype, torch.device("cpu"))
    except Intercepted as call:
        return call.args
    raise AssertionError(f"{trial.name} launched nothing")


def compile_for(trial, arguments, options, target):
    signature = {
        parameter.name: POINTERS[value.dtype] if torch.is_tensor(value) else parameter.annotation_type
        for parameter, value in zip(trial.kernel.params, arguments, strict=False)
    }
    constants = {name: value for name, value in options.items() if name.isupper()}
    options = {name: value for name, value in options.items() if target.backend == "cuda" or name != "maxnreg"}
    source = ASTSource(trial.kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    return triton.compile(source, target=target, options={k: v for k, v in options.items() if k not in constants})


def resources(compiled):
    if "cubin" not in compiled.asm:
        figures = dict(re.findall(r"\.(vgpr_count|private_segment_fixed_size):\s+(\d+)", compiled.asm["amdgcn"]))
        registers, spilled = figures["vgpr_count"], figures["private_segment_fixed_size"]
    else:
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(compiled.asm["cubin"])
            file.flush()
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        registers, spilled = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    return {"registers": int(registers), "spilled": int(spilled), "shared": compiled.metadata.shared}


def survey(targets):
    assert not launch.INTERPRETED, "unset TRITON_INTERPRET"
    for trial in trials.every_trial():
        for dtype in (torch.float32, torch.float64):
            arguments, options = first_launch(trial, dtype)
            for target in targets:
                found = resources(compile_for(trial, arguments, options, TARGETS[target]))
                yield {
                    "kernel": trial.kernel.__name__,
                    **trial.tile._asdict(),
                    "bits": dtype.itemsize * 8,
                    "target": target,
                    **found,
                }


def table(rows):
    print(
        "| kernel | tile | units a program | warps | registers | shared bytes | spilled bytes |\n" + "| --- " * 7 + "|"
    )
    for key in dict.fromkeys((row["kernel"], row["side"], row["group"], row["warps"]) for row in rows):
        own = [row for row in rows if (row["kernel"], row["side"]) == key[:2]]
        figures = (
            " / ".join(str(max(row[name] for row in own if row["bits"] == bits)) for bits in (32, 64))
            for name in ("registers", "shared", "spilled")
        )
        print(f"| `{key[0]}` |", " | ".join(map(str, (*key[1:], *figures))), "|")


def ceilings(n=10):
    """Tensors a second in float32, from nominal bytes and instructions a second. Nothing here is measured."""
    devices = {"A100": (2.0e12, 9.75e12), "H100": (3.35e12, 33.5e12)}
    work = {
        "contraction": ("n³", n**3),
        "spread": ("n³(n − 1)", n**3 * (n - 1)),
        "birkhoff": ("5n³(n − 1)/2", 5 * n**3 * (n - 1) / 2),
        "delta": ("n³(n² − 1)", n**3 * (n * n - 1)),
        "gamma": ("11n² · 2ⁿ⁻¹", 11 * n * n * 2 ** (n - 1)),
        "defect_only": ("2n³", 2 * n**3),
        "flat_sampler": ("about 100n³", 100 * n**3),
        "gamma_sampler": ("about 1000n³", 1000 * n**3),
        "lazy_iteration": ("n³ a step, for 15 steps", 15 * n**3),
    }
    print(f"\n| kernel | bytes | operations | A100 at n = {n} | H100 at n = {n} |\n" + "| --- " * 5 + "|")
    for name, (formula, operations) in work.items():
        rates = (min(memory / (4 * n**3), speed / operations) for memory, speed in devices.values())
        print(f"| `{name}` | 4n³ | {formula} |", " | ".join(f"{rate / 1e6:,.0f} million" for rate in rates), "|")


if __name__ == "__main__":
    if "--json" in sys.argv:
        print(json.dumps(list(survey(sys.argv[2:] or TARGETS))))
    else:
        table(list(survey(["sm_80", "sm_90"])))
        ceilings()
