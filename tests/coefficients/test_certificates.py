import dataclasses
import math

import numpy as np
import pytest
import torch

import hoerg_torch as ho
from tests import oracle, samples


def two_closed_classes(count, n):
    """First-order chains with τ = 1 exactly, and many stationary vectors."""
    A = np.random.default_rng(0).random((count, n, 1)).repeat(n, -1)
    A[:, : n // 2, n // 2 :] = A[:, n // 2 :, : n // 2] = 0
    return torch.tensor(np.repeat((A / A.sum(1, keepdims=True))[..., None], n, -1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("scale", [1, 1 - 9e-6])
def test_rounding_forges_no_certificate(dtype, scale):
    P = (two_closed_classes(500, 7) * scale).to(dtype)
    assert (ho.tau(P) < 1).any()
    proof = ho.certify(P)
    assert not (proof.unique | proof.power_converges | proof.walks_converge).any()
    assert (proof.rate >= 1).all()
    assert (proof.shifted_rate == 1).all()
    assert ho.error_bound(P, torch.ones(7) / 7).isinf().all()
    assert ho.perturbation_bound(P, P[0]).isinf().all()


def test_the_margin_is_small():
    P = two_closed_classes(20, 4)
    assert ho.certify(P, 1 - 1e-13).unique.all()
    assert ho.certify(P.float(), 1 - 2e-5).unique.all()


def test_several_pagerank_vectors_are_never_called_unique():
    R = [[0, 0, 0, 0, 0, 0, 1 / 3, 1, 0], [0, 0, 0, 0, 1, 0, 1 / 3, 0, 1], [1, 1, 1, 1, 0, 1, 1 / 3, 0, 0]]
    P = ho.from_unfolding(R)
    assert not ho.certify(P, 0.99).unique
    assert ho.error_bound(P, [0, 1, 0], 0.99, [0, 1, 0]) == math.inf


def test_fields_follow_the_coefficients_and_broadcast():
    P, alpha = samples.varied(3, 40), np.array([[0.3], [0.7], [0.999]])
    c = {name: alpha * [oracle.COEFFICIENTS[name](item) for item in P] for name in oracle.COEFFICIENTS}
    proof = ho.certify(P, alpha)
    np.testing.assert_array_equal(proof.unique, c["mu"] < 1, strict=True)
    np.testing.assert_array_equal(proof.power_converges, c["tau"] < 1)
    np.testing.assert_array_equal(proof.walks_converge, c["tau_left"] + c["tau_right"] < 1)
    np.testing.assert_allclose(proof.rate, c["tau"], atol=1e-14)
    np.testing.assert_allclose(proof.shifted_rate, ho.tau(ho.lazy(ho.teleport(P, alpha), proof.shift)), atol=1e-14)
    assert len({int(flags.sum()) for flags in (proof.unique, proof.power_converges, proof.walks_converge)}) == 3


@pytest.mark.parametrize("entry", [math.nan, -0.001, 0.9])
def test_unchecked_bad_input_is_not_certified(entry):
    P = torch.full((2, 4, 4, 4), 0.25)
    P[1, 0, 0, 0] = entry
    assert ho.certify(P, check=False).unique.tolist() == [True, False]


def test_the_error_bound_holds_for_pagerank_and_unnormalised_x():
    P, v = ho.example("P1"), np.array([0.2, 0.3, 0.5])
    x = oracle.fixed_point(ho.teleport(P, 0.9, v).numpy())
    assert ho.error_bound(P, x, 0.9, v) < 1e-13
    assert 0.01 <= ho.error_bound(P, 1.01 * x, 0.9, v) < 0.0101


def test_a_certificate_is_frozen_and_readable():
    proof = ho.certify(ho.example("P2"))
    assert repr(proof).startswith("Certificate(unique=True, power_converges=False, walks_converge=False, rate=1.5,")
    assert "unique=<100: 100 true>" in repr(ho.certify(ho.example("P2").expand(100, 3, 3, 3)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        proof.unique = None
