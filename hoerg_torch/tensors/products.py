"""Dense products of operands that are already converted, with their derivatives."""

from __future__ import annotations

from torch import Tensor

from hoerg_torch.kernels import eager, ops
from hoerg_torch.kernels.portable.contraction import contract_whole
from hoerg_torch.tensors.inputs import common_batch, spread_over, widened


def dense_product(P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
    """Pxy or, with no y, Px."""
    batch = common_batch(P=P.shape[:-3], x=x.shape[:-1], y=() if y is None else y.shape[:-1])
    if not ops.is_plain(P, x, y) or ops.wants_gradient(P, x, y):
        return contract_whole(widened(P), x, y)
    first = spread_over(x, batch, 1)
    second = None if y is None else first if y is x else spread_over(y, batch, 1)
    return eager.contract(spread_over(P, batch, 3), first, second)
