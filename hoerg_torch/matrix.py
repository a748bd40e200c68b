"""Ergodicity coefficients of first-order chains, whose columns sum to one."""

from hoerg_torch.coefficients.matrix import tau, tau_birkhoff

__all__ = ["tau", "tau_birkhoff"]
