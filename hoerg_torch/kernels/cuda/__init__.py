"""Fused Triton kernels for CUDA and ROCm. Importing this package imports Triton.

Sizes are run-time arguments and only the tile is compiled in, so there are few specialisations, and all
are compiled ahead of time by the tests. Each passes a trial on a device before it is trusted there.
"""

from hoerg_torch.kernels.cuda.guarded import contract, iterate, measure, sample
from hoerg_torch.kernels.cuda.iteration import LARGEST_ITERATED
from hoerg_torch.kernels.cuda.launch import INTERPRETED

__all__ = ["INTERPRETED", "LARGEST_ITERATED", "contract", "iterate", "measure", "sample"]
