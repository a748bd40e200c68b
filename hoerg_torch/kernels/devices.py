"""What the layers above may ask about devices: which to use, and how to treat it."""

from __future__ import annotations

from contextvars import ContextVar

import torch

requested_backend: ContextVar[str] = ContextVar("backend", default="auto")
_worker_number: int | None = None


def claim_for_worker(number: int) -> None:
    """Make this process prefer a GPU of its own among those of the machine."""
    global _worker_number
    _worker_number = number


def parse_device(name: str | torch.device) -> torch.device:
    try:
        return torch.device(name)
    except (RuntimeError, TypeError):
        raise ValueError(f'device must be "auto" or a PyTorch device such as "cpu" or "cuda", not {name!r}') from None


def resolve_device(name: str | torch.device) -> torch.device:
    """A device that works here; "auto" is a CUDA device if there is one, and the CPU otherwise."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = parse_device(name)
    try:
        torch.zeros(1, device=device).item()
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"the device {device} is not available: {str(error).splitlines()[0].split('. ')[0]}") from None
    if device.type == "cuda" and device.index is None and _worker_number is not None:
        return torch.device("cuda", _worker_number % torch.cuda.device_count())
    return device


def is_accelerator(device: torch.device) -> bool:
    """Whether launches are dear, and should be few and large. The CPU counts where it stands in for a GPU."""
    return device.type != "cpu" or requested_backend.get() == "triton"


def is_capturing(device: torch.device) -> bool:
    """Whether work is being recorded in a CUDA graph, so that nothing may wait for the device."""
    try:
        return is_accelerator(device) and torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # This PyTorch has no CUDA.
        return False


def refuse_in_capture(device: torch.device, what: str, way_out: str) -> None:
    if is_capturing(device):
        raise ValueError(f"{what} waits for the device, so it cannot be captured in a CUDA graph; {way_out}")


def steps_between_polls(device: torch.device, work: int) -> int:
    """How many steps of this much work a loop takes before it asks, and so waits for, the device."""
    return 8 if device.type != "cpu" else 4 if work < 1 << 18 else 1


def most_precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def available_dtype(dtype: torch.dtype, device: torch.device | str | None) -> torch.dtype:
    """`dtype`, or float32 in place of float64 on a device that has none."""
    if dtype != torch.float64:
        return dtype
    return most_precise_dtype(torch.empty(0).device if device is None else torch.device(device))


def singular_values(matrices: torch.Tensor) -> torch.Tensor:
    """MPS has no `svdvals`."""
    return torch.linalg.svdvals(matrices.cpu() if matrices.is_mps else matrices).to(matrices.device)


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    if device.type == "cpu":
        return f"cpu ({torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads)"
    return str(device)
