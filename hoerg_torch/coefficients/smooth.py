"""Smooth upper bounds on τ and μ, whose gradients reach every column, for use as regularisers."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from hoerg_torch.tensors.checks import checked
from hoerg_torch.tensors.inputs import ArrayLike, as_cubic, widened

_MOST_TERMS = 1 << 29


def smooth_tau(P: ArrayLike, temperature: float = 0.01, *, check: bool = True) -> Tensor:
    """τ with each maximum replaced by T · logsumexp(·/T), and each |d| by √(d² + (T/n)²), for the temperature T.

    It lies between τ and τ + T(½ + log(n²(n − 1)/2)). P has shape (..., n, n, n), and the result (...).
    Autograd keeps all n⁴/2 terms of every item, so a call is limited to 2²⁹ of them.

    >>> ho.smooth_tau(ho.example("P1"), 1e-6)
    tensor(1.5000, dtype=torch.float64)
    """
    return _smooth(P, temperature, check, signed=False)


def smooth_mu(P: ArrayLike, temperature: float = 0.01, *, check: bool = True) -> Tensor:
    """μ, smoothed as in `smooth_tau`, with the same shapes, limit and distance above μ.

    >>> ho.smooth_mu(ho.example("P1"), 1e-6)
    tensor(0.8333, dtype=torch.float64)
    """
    return _smooth(P, temperature, check, signed=True)


def _smooth(P: ArrayLike, temperature: float, check: bool, signed: bool) -> Tensor:
    P = as_cubic(P)
    n = P.shape[-1]
    if not 0 < temperature < math.inf:
        raise ValueError(f"temperature must be positive, not {temperature}")
    if P.numel() * (n - 1) // 2 > _MOST_TERMS:
        raise ValueError("a smooth coefficient is limited to 2**29 terms; split the batch, or use ho.tau or ho.mu")
    P = widened(checked(P, check))
    if n == 1:
        return P[..., 0, 0, 0] * 0
    S, pairs = P + P.transpose(-1, -2), torch.triu_indices(n, n, 1, device=P.device)
    D = S.index_select(-1, pairs[0]) - S.index_select(-1, pairs[1])
    terms = torch.hypot(D, D.new_full((), temperature / n))
    if signed:
        states = torch.arange(n, device=P.device)[:, None, None]
        terms = torch.where(states == pairs[0], D, torch.where(states == pairs[1], -D, terms))
    return temperature * torch.logsumexp(terms.sum(-3) / (2 * temperature), (-2, -1))
