"""Compares each fused kernel of a device with the portable path, for `hoerg doctor`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hoerg_torch.kernels import dispatch, portable
from hoerg_torch.kernels.names import Iteration, Progress
from hoerg_torch.kernels.stream import Draw

_ITEMS = 3
_SMALL = ("delta", "gamma", "kappa", "mu", "nu", "rho", "tau", "tau_birkhoff", "tau_left", "tau_right")
TRIAL_DRAW = Draw(3, seed=2**63 + 1, start=2**40 + 2**31, distribution="dirichlet", concentration=1.0, density=0.5)


class Verdict(NamedTuple):
    backend: str
    kernel: str
    dtype: str
    fault: str | None


def fault_of(trial: Callable[[], None]) -> str | None:
    """Why a trial fails, or None if it passes."""
    try:
        trial()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # A compiler and a driver can fail in any way.
        return f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[-1]}"
    return None


def require_agreement(found: Tensor, expected: Tensor) -> None:
    found, limit = found.cpu(), 256 * torch.finfo(expected.dtype).eps
    if not torch.allclose(found, expected, rtol=0, atol=limit, equal_nan=True):
        raise ArithmeticError(f"it differs from the portable path by {(found - expected).abs().max().item():.3g}")


def trial_tensors(n: int, dtype: torch.dtype) -> Tensor:
    P = torch.empty(_ITEMS, n, n, n, dtype=dtype, device="cpu")
    portable.sample(P, dataclasses.replace(TRIAL_DRAW, n=n))
    return P


def try_contraction(contract: Callable[..., Tensor], P: Tensor, device: torch.device) -> None:
    x, y = (P[:, :, j, :2].transpose(1, 2).contiguous() for j in (0, -1))
    require_agreement(contract(P.to(device), x.to(device), y.to(device)), portable.contract(P, x, y))
    require_agreement(contract(P.to(device), x.to(device), None), portable.contract(P, x, None))


def try_iteration(iterate: Callable[..., tuple[Progress, bool]], P: Tensor, device: torch.device) -> None:
    alpha, v, shift, x = P[:, :1, 0, 0] / 2 + 0.5, P[:1, :, 0, 1], P.new_full((1, 1), 0.75), P[:, :, 1, 0]
    operands = [operand.to(device) for operand in (P, alpha, v, shift, x, P.new_zeros(1, dtype=torch.int64))]
    found, refused = iterate(Iteration._make([*operands, 0.0, 2, False]), len(P), 1e-4)
    for _ in range(2):
        x = x.lerp(v.lerp(portable.contract(P, x[:, None], x[:, None])[:, 0], alpha), shift)
    require_agreement(found.x + refused, x)


def try_sampler(sample: Callable[[Tensor, Draw], None], flat: bool, dtype: torch.dtype, device: torch.device) -> None:
    for distribution, concentration in (
        [("dirichlet", 1), ("uniform", 1)] if flat else [("dirichlet", 0.3), ("sparse", 2)]
    ):
        draw = dataclasses.replace(TRIAL_DRAW, distribution=distribution, concentration=concentration)
        found, expected = (torch.empty(_ITEMS, 3, 3, 3, dtype=dtype, device=place) for place in (device, "cpu"))
        sample(found, draw)
        portable.sample(expected, draw)
        require_agreement(found, expected)


def examine(device: torch.device) -> Iterator[Verdict]:
    """Every Triton specialisation that can run on this device and, on the CPU, each kind of Numba kernel."""
    if device.type == "cpu":
        for name, trial in _numba_trials(device).items():
            yield Verdict("numba", name, "float32", fault_of(trial))
    if dispatch.can_run_triton(device):
        from hoerg_torch.kernels.cuda.trials import every_trial

        for special in every_trial():
            for dtype in (torch.float32, torch.float64):
                fault = fault_of(functools.partial(special.run, dtype, device))
                yield Verdict("triton", special.name, str(dtype).removeprefix("torch."), fault)


def _numba_trials(device: torch.device) -> dict[str, Callable[[], None]]:
    from hoerg_torch.kernels import cpu

    def coefficients(P: Tensor, names: tuple[str, ...]) -> None:
        require_agreement(*(kernels.measure(P, names, 1e-4, False, None).values for kernels in (cpu, portable)))

    small, large = (trial_tensors(n, torch.float32) for n in (3, 23))
    return {
        "coefficients (small n)": lambda: coefficients(small, _SMALL),
        "coefficients (large n)": lambda: coefficients(large, ("delta", "kappa", "tau_right", "theta_mid")),
        "contraction (small n)": lambda: try_contraction(cpu.contract, small, device),
        "contraction (large n)": lambda: try_contraction(cpu.contract, large, device),
        "iteration (small n)": lambda: try_iteration(cpu.iterate, small, device),
        "iteration (large n)": lambda: try_iteration(cpu.iterate, large, device),
        "flat sampler": lambda: try_sampler(cpu.sample, True, torch.float32, device),
        "gamma sampler": lambda: try_sampler(cpu.sample, False, torch.float32, device),
    }
