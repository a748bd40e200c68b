"""Modules for learning with stochastic tensors."""

from hoerg_torch.nn.ergodic import ErgodicTensor
from hoerg_torch.nn.pagerank import MultilinearPageRank

__all__ = ["ErgodicTensor", "MultilinearPageRank"]
