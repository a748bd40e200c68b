"""The likelihood of sequences under each process, and its maximisation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from hoerg_torch.walks.em import maximise
from hoerg_torch.walks.encoding import Encoded

MAX_OCCUPATION_ENTRIES = 1 << 28


class Estimate(NamedTuple):
    """`seen[j, k]` says that the data bear on the column P[:, j, k]."""

    tensor: Any
    seen: Any
    iterations: int = 0
    converged: bool = True
    matrix: Any = None
    weight: float | None = None


def _columns(counts: Any) -> Any:
    """A column with no counts is uniform."""
    totals = counts.sum(0)
    return np.where(totals > 0, counts / np.where(totals > 0, totals, 1), 1 / len(counts))


def _log_prior(probabilities: Any, smoothing: float) -> float:
    return smoothing * np.log(probabilities).sum() if smoothing else 0.0


def _triples(data: Encoded) -> tuple[Any, Any, Any]:
    places = data.ending(3)
    return data.states[places], data.states[places - 1], data.states[places - 2]


def _occupations(data: Encoded) -> Any:
    """A sparse matrix with a row for each transition, whose product with the flattened P is its probability."""
    import scipy.sparse

    places, n = data.ending(2), len(data.labels)
    if len(places) * n > MAX_OCCUPATION_ENTRIES:
        raise ValueError(
            f"the spacey likelihood is limited to {MAX_OCCUPATION_ENTRIES:,} transitions × states, not "
            f'{len(places):,} × {n}; use fewer, or process="second_order"'
        )
    shares, starts = np.empty((len(places), n)), places - data.positions[places]
    for state in range(n):
        visits = np.concatenate([[0], np.cumsum(data.states == state)])
        shares[:, state] = (1 + visits[places] - visits[starts]) / (n + data.positions[places])
    entries = ((data.states[places] * n + data.states[places - 1]) * n).astype(np.int32)[:, None] + np.arange(
        n, dtype=np.int32
    )
    rows = np.arange(0, shares.size + 1, n, dtype=np.int32)
    return scipy.sparse.csr_array((shares.ravel(), entries.ravel(), rows), (len(places), n**3))


def log_probabilities(P: Any, data: Encoded, process: str) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(_occupations(data) @ P.ravel() if process == "spacey" else P[_triples(data)])


def second_order(data: Encoded, smoothing: float, tol: float, limit: int) -> Estimate:
    n, (i, j, k) = len(data.labels), _triples(data)
    counts = np.bincount((i * n + j) * n + k, minlength=n**3).reshape(n, n, n)
    return Estimate(_columns(counts + smoothing), counts.any(0))


def spacey(data: Encoded, smoothing: float, tol: float, limit: int) -> Estimate:
    """The likelihood is concave in P, so EM finds its global maximum."""
    n, design = len(data.labels), _occupations(data)

    def step(P: Any) -> tuple[Any, float]:
        chances = design @ P.ravel()
        expected = P * (design.T @ (1 / chances)).reshape(P.shape)
        return _columns(expected + smoothing), (np.log(chances).sum() + _log_prior(P, smoothing)) / len(chances)

    found = maximise(step, _columns, np.full((n, n, n), 1 / n), tol, limit)
    is_left = np.bincount(data.states[data.ending(2) - 1], minlength=n) > 0
    return Estimate(found.parameters, is_left[:, None].repeat(n, 1), found.iterations, found.converged)


def mixture(data: Encoded, smoothing: float, tol: float, limit: int) -> Estimate:
    """The parameters are Q and (λ, 1 − λ), in one vector. There can be local maxima, so it starts from three λ."""
    n, (i, j, k) = len(data.labels), _triples(data)
    keys, counts = np.unique((i * n + j) * n + k, return_counts=True)
    lags = np.stack([keys // n, keys // n**2 * n + keys % n])

    def normalise(parameters: Any) -> Any:
        return np.concatenate([_columns(parameters[:-2].reshape(n, n)).ravel(), _columns(parameters[-2:])])

    def step(parameters: Any) -> tuple[Any, float]:
        terms = parameters[lags] * parameters[-2:, None]
        expected = terms / terms.sum(0) * counts
        following = np.concatenate([np.bincount(lags.ravel(), expected.ravel(), n * n) + smoothing, expected.sum(1)])
        return normalise(following), (counts @ np.log(terms.sum(0)) + _log_prior(parameters[:-2], smoothing)) / len(i)

    starts = (normalise(np.concatenate([np.ones(n * n), [share, 1 - share]])) for share in (0.5, 0.9, 0.1))
    found = max((maximise(step, normalise, start, tol, limit) for start in starts), key=lambda m: step(m.parameters)[1])
    Q, weight = found.parameters[:-2].reshape(n, n), float(found.parameters[-2])
    is_left = np.bincount(np.concatenate([j, k]), minlength=n) > 0
    P = weight * Q[:, :, None] + (1 - weight) * Q[:, None, :]
    return Estimate(P, is_left[:, None] & is_left, found.iterations, found.converged, Q, weight)


ESTIMATORS = {"spacey": spacey, "second_order": second_order, "mixture": mixture}
