"""A flat batch of equations x = αPxx + (1 − α)v."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hoerg_torch.tensors.operators import Operator


def pick(values: Tensor, items: Tensor | slice) -> Tensor:
    """Some items of a flat batch. A tensor of length one stands for them all."""
    return values if len(values) == 1 else values[items]


def to_simplex(candidate: Tensor, fallback: Tensor) -> Tensor:
    """Clip and rescale, or take the fallback for an item where that leaves no probability vector."""
    clipped = candidate.clamp(min=0)
    total = clipped.sum(-1, keepdim=True)
    return torch.where((total > 0) & (total < math.inf), clipped / total, fallback)


@dataclass(frozen=True)
class Problem:
    """α has shape (items or 1, 1) and v (items or 1, n)."""

    operator: Operator
    alpha: Tensor
    v: Tensor

    @property
    def work(self) -> int:
        return self.operator.work

    def unscaled(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.addcmul((1 - self.alpha) * self.v, self.operator.product(x, y), self.alpha)

    def image(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """The right-hand side, scaled to sum to one. Unscaled, each step would square any error in that sum."""
        unscaled = self.unscaled(x, x if y is None else y)
        if self.operator.structure:  # The correction for empty columns is a difference, which can round below zero.
            unscaled.clamp_(min=0)
        return unscaled.div_(unscaled.sum(-1, keepdim=True))

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        image = self.image(x)
        return image, (image - x).abs_().sum(-1)

    def select(self, items: Tensor | slice) -> Problem:
        operator = self.operator.with_weights(pick(self.operator.weights, items))
        return Problem(operator, pick(self.alpha, items), pick(self.v, items))

    def to(self, dtype: torch.dtype) -> Problem:
        return Problem(self.operator.to(dtype), self.alpha.to(dtype), self.v.to(dtype))
