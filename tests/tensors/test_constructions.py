import math

import numpy as np
import torch
from numpy.testing import assert_allclose

import hoerg_torch as ho
from tests import oracle, samples

P, (x, y) = samples.dirichlet(4, 2), samples.simplex(4, (2,))


def test_unfolding_puts_column_j_k_at_j_plus_n_k():
    R = ho.to_unfolding(P)
    assert_allclose(R[1, :, 2 + 4 * 3], P[1, :, 2, 3])
    assert_allclose(R.numpy() @ np.kron(y, x), oracle.contract(P, x, y))
    assert_allclose(ho.from_unfolding(R), P)


def test_identities_lazy_and_teleport_act_as_defined():
    assert_allclose(ho.contract(ho.identity(4, "left"), x, y), x)
    assert_allclose(ho.contract(ho.identity(4, "right"), x, y), y)
    weights, product = np.array([[0.2], [0.9]]), oracle.contract(P, x, y)
    assert_allclose(ho.contract(ho.lazy(P, [0.2, 0.9]), x, y), weights * product + (1 - weights) * (x + y) / 2)
    assert_allclose(ho.contract(ho.teleport(P, [0.2, 0.9], 7 * y), x, y), weights * product + (1 - weights) * y)
    assert_allclose(ho.contract(ho.symmetrize(P), x, y), (product + oracle.contract(P, y, x)) / 2)


def test_mixture_weighs_the_last_state():
    Q = P[0, :, 0]
    assert_allclose(ho.contract(ho.mixture(Q, 0.7), x, y), Q @ (0.7 * x + 0.3 * y))


def test_normalize_survives_extremes_and_keeps_its_input():
    weights = torch.tensor(P[0] * 3e38, dtype=torch.float32)
    weights[:, 1, 2] = 0
    before, expected = weights.clone(), P[0].copy()
    expected[:, 1, 2] = 0.25
    assert_allclose(ho.normalize(weights), expected, rtol=1e-6)
    assert torch.equal(weights, before)


def test_norm_and_hilbert_distance():
    assert_allclose(ho.norm(P - P[::-1]), np.abs(P - P[::-1]).sum(1).max((1, 2)))
    assert_allclose(ho.hilbert_distance(x, 5 * y), np.log((x / y).max() * (y / x).max()))
    assert ho.hilbert_distance([[1, 2, 0], [1, 0, 1]], [2, 4, 0]).tolist() == [0, math.inf]
