"""Fused Numba kernels for the CPU. Importing this package imports Numba."""

from hoerg_torch.kernels.cpu.coefficients import measure
from hoerg_torch.kernels.cpu.contraction import contract
from hoerg_torch.kernels.cpu.iteration import LARGEST_ITERATED, iterate
from hoerg_torch.kernels.cpu.sampling import sample

__all__ = ["LARGEST_ITERATED", "contract", "iterate", "measure", "sample"]
