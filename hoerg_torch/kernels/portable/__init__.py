"""Kernels in plain PyTorch, for any device.

They avoid matrix products, whose precision autocast and TF32 would lower, and they add in the same
order as the CPU kernels, so that coefficients and random tensors agree with those bit for bit.
"""

from hoerg_torch.kernels.portable.coefficients import measure
from hoerg_torch.kernels.portable.contraction import contract
from hoerg_torch.kernels.portable.sampling import sample

__all__ = ["contract", "measure", "sample"]
