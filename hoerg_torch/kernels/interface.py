"""What a back end must offer, and what goes in and out of it."""

from __future__ import annotations

from contextvars import ContextVar
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hoerg_torch.kernels.orders import can_fold, most_arrangements, order_of
from hoerg_torch.kernels.stream import Draw, Walks
from hoerg_torch.kernels.triangles import Adjacency, Triangles

LARGEST_ITERATED = 64
_LARGEST_ITERATED_ON_CPU = 128  # A larger tensor is better shared among threads.
LEAST_ALTERNATING = 9  # From this n, the CPU's odd steps add their terms in reverse order.
LARGEST_TWINNED = 64  # Up to this n, a contraction has the same bits on both CPU back ends, unless it is shared.
# An impatient iteration gives an item up when this many steps fail to shrink its residual by this factor.
STALL_STEPS, STALL_FACTOR = 16, 0.25


may_compile: ContextVar[bool] = ContextVar("may_compile", default=True)


class NotCompiled(Exception):
    """A CPU kernel is not on disk, and `may_compile` is false."""


def can_iterate(shape: tuple[int, ...]) -> bool:
    """Whether the CPU's power method is fused for stacks of this shape."""
    n = shape[-1]
    return 1 < n <= _LARGEST_ITERATED_ON_CPU and ((order := order_of(shape)) == 2 or can_fold(n, order))


def is_shared_product(count: int, repeats: int, n: int) -> bool:
    """Whether a contraction reuses its tensors so much that arithmetic, not memory, sets its speed."""
    return repeats >= 8 and n >= 4 and count * repeats * n**3 >= 1 << 18


def product_roundings(n: int, order: int = 2) -> int:
    """The most roundings that a term of P x ⋯ x meets in `iterate` or in the solvers' loop, on any back end."""
    if order == 2:
        return 2 * n + 4
    return int(n ** (order - 1)) + most_arrangements(n, order) + order * (n + 2) + 8


class Measured(NamedTuple):
    """One row for each name. `refused` says that some defect was past the tolerance."""

    values: Tensor
    witnesses: Tensor | None
    refused: bool


class Iteration(NamedTuple):
    """x ← σG + (1 − σ)x, where G is αPxx + (1 − α)v scaled to sum to one, until ‖G − x‖₁ ≤ tol.

    Each tensor has one batch axis, of the batch's length or of length one. `used` counts towards `limit`.
    """

    P: Tensor
    alpha: Tensor
    v: Tensor
    shift: Tensor
    x: Tensor
    used: Tensor
    tol: float
    limit: int
    impatient: bool

    def operands(self) -> tuple[list[Tensor], int]:
        """The tensors, contiguous, and a mask whose bit b says that tensor b has an entry for each item."""
        tensors = [operand.contiguous() for operand in self[:6]]
        return tensors, sum((len(operand) > 1) << position for position, operand in enumerate(tensors))


class Progress(NamedTuple):
    """Where each item of a flat batch stands."""

    x: Tensor
    residual: Tensor
    iterations: Tensor


class Iterated(NamedTuple):
    """`refused`: some defect was past the tolerance. `is_settled`: every item is known to have converged,
    and after at least two steps."""

    progress: Progress
    refused: bool
    is_settled: bool = False


class Solved(NamedTuple):
    """Solutions x of x = αPxx + (1 − α)v. All are contiguous, with one batch shape."""

    P: Tensor
    alpha: Tensor
    v: Tensor
    x: Tensor
    converged: Tensor


class Pattern(NamedTuple):
    """A sparse tensor's `indices`, of shape (order + 1, nnz), and its distinct `columns`, of shape (order, any)."""

    indices: Tensor
    columns: Tensor


def largest_response(dtype: torch.dtype) -> float:
    """A system that magnifies more than this is as good as singular."""
    return 0.01 / torch.finfo(dtype).eps


class BackEnd(Protocol):
    """A package of kernels. Tensors arrive contiguous, in float32 or float64, with one batch axis that is not empty.

    A back end with no kernel for an operation offers the portable one.
    """

    def measure(
        self, P: Tensor, names: tuple[str, ...], tolerance: float, witness: bool, vector: Tensor | None
    ) -> Measured:
        """`kernels.quantities` of P, of shape (count, n, n or 1, n) with n ≥ 2. `vector` is θ's σ, or the anchor.

        δ and the defect also take a stack of any order, as in `kernels.orders`.
        """

    def measure_symmetrised(self, P: Tensor, names: tuple[str, ...], tolerance: float) -> Measured | None:
        """τ, μ, ρ, ν and the defect of a stack of any order. None leaves them to `coefficients.any_order`."""

    def spread_gradient(self, P: Tensor, name: str, codes: Tensor, weights: Tensor) -> Tensor | None:
        """Each weight times the subgradient of one of the plain SPREADS at its witness. None leaves it to autograd."""

    def contract(self, P: Tensor, x: Tensor, y: Tensor | None) -> Tensor:
        """Pxy for x and y of shape (count, m, n) or, with no y, the matrices Px."""

    def iterate(self, task: Iteration, count: int, tolerance: float) -> Iterated | None:
        """Where each item stops. None leaves the work to the solvers' loop."""

    def solution_gradient(self, solved: Solved, grad: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """The gradients in α, v and P, from that in x. None leaves them to `solvers.implicit`."""

    def sample(self, out: Tensor, draw: Draw) -> None:
        """Fill `out`, of shape (count, n, any, n), from within one epoch of the stream."""

    def walk(self, out: Tensor, P: Tensor, walks: Walks, tolerance: float) -> bool:
        """Fill `out`, of shape (count, walkers, steps), from P of shape (count, n, any, n). True if P is refused."""

    def conclude(self, values: Tensor, alpha: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
        """A certificate's three truth values and three numbers, as rows, from the rows of `quantities.CERTIFYING`."""

    def sparse_product(self, pattern: Pattern, values: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor] | None:
        """In float64, the product with the entries and the weight of their columns. None leaves it to the operator.

        `values` has shape (m or 1, nnz), and `vectors` (order, m, n).
        """

    def find_triangles(self, graph: Adjacency) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The `first`, `thirds`, `masks` and `counts` of a graph on the CPU."""

    def triangle_product(self, graph: Triangles, dangling: Tensor, beta: Tensor, x: Tensor, y: Tensor) -> Tensor | None:
        """(βT + (1 − β)A)xy, for x and y of shape (m, n). None leaves it to the operator's differentiable form."""
