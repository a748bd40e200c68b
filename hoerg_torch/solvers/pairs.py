"""The second-order chain itself, as an ordinary chain on pairs of states."""

from __future__ import annotations

from hoerg_torch.solvers.solution import PairSolution
from hoerg_torch.solvers.stationary import stationary
from hoerg_torch.tensors.dense import PairChain
from hoerg_torch.tensors.inputs import ArrayLike, as_cubic, as_distribution


def pair_chain(
    P: ArrayLike,
    *,
    method: str = "auto",
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    history: bool = False,
    check: bool = True,
) -> PairSolution:
    """A joint distribution with X[i, j] = Σₖ P[i, j, k] X[j, k], and its marginal x[i] = Σⱼ X[i, j].

    This x is the long-run share of time that the second-order chain spends in each state;
    `stationary` approximates it by taking X = xxᵀ. A periodic chain is solved too.

    P has shape (..., n, n, n), `joint` (..., n, n) and x (..., n). The first two states are drawn
    independently from x0. The keywords are those of `pagerank`, and the lazy method uses σ = ½.

    >>> ho.pair_chain(ho.from_unfolding([[0, 1, 0, 1], [1, 0, 1, 0]])).joint
    tensor([[0.0000, 0.5000],
            [0.5000, 0.0000]], dtype=torch.float64)
    """
    P = as_cubic(P)
    n = P.shape[-1]
    first = as_distribution(x0, "x0", n, P)
    start, shift = (first[..., None] * first[..., None, :]).flatten(-2), 0.5 if method == "lazy" else "optimal"
    found = stationary(
        PairChain.assemble(P),
        method=method,
        x0=start,
        tol=tol,
        max_iter=max_iter,
        shift=shift,
        history=history,
        check=check,
    )
    joint = found.x.unflatten(-1, (n, n))
    iterates = None if found.iterates is None else found.iterates.unflatten(-1, (n, n)).sum(-1)
    return PairSolution(
        joint.sum(-1), found.converged, found.iterations, found.residual, found.history, iterates, joint
    )
