import hashlib

import numpy as np
import pytest
import torch
from scipy import stats

import hoerg_torch as ho
from tests import oracle

F64 = torch.float64


def test_the_oracle_matches_the_published_philox_vectors():
    assert oracle.philox([0] * 4, [0] * 2) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    counter, key = [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], [0xA4093822, 0x299F31D0]
    assert oracle.philox(counter, key) == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


@pytest.mark.parametrize(
    ("options", "digest"),
    [
        ({}, "a50023be4fda0242"),
        ({"dtype": F64}, "420bd70859df6753"),
        ({"distribution": "uniform"}, "d0e666dcd0f4f13d"),
        ({"concentration": 0.2}, "62283c52d7daaf8a"),
        ({"concentration": 3.0, "dtype": F64}, "180cea042ffa4563"),
        ({"distribution": "sparse", "density": 0.3}, "26541637bf9c1237"),
    ],
)
def test_released_streams_never_change(options, digest):
    P = ho.random_stochastic(4, (8,), seed=2**40 + 1, start=2**32 - 3, **options)
    assert hashlib.sha256(P.numpy().tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize("concentration", [0.05, 0.7, 1.0, 2.5, 1e4, 1e12])
def test_entries_have_the_beta_marginal(concentration):
    P = ho.random_stochastic(3, (3000,), concentration=concentration, seed=1, dtype=F64)
    for row in (0, 2):
        assert stats.kstest(P[:, row].flatten(), stats.beta(concentration, 2 * concentration).cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(P[:, 0].flatten(1).T) - np.eye(9)).max() < 0.07


@pytest.mark.parametrize("concentration", [1e-4, 1e-300])
def test_small_concentrations_land_on_vertices(concentration):
    P = ho.check_stochastic(ho.random_stochastic(3, (300,), concentration=concentration, seed=0))
    assert (P.amax(1) > 0.99).float().mean() > 0.99
    np.testing.assert_allclose(P.mean((0, 2, 3)), 1 / 3, atol=0.04)


@pytest.mark.parametrize("density", [0.0, 0.3, 1.0])
def test_sparse_columns_keep_their_share_and_are_never_empty(density):
    P = ho.check_stochastic(ho.random_stochastic(3, (2000,), distribution="sparse", density=density, seed=0))
    np.testing.assert_allclose((P > 0).float().mean((0, 2, 3)), density + (1 - density) ** 3 / 3, atol=0.015)


def test_a_tensor_depends_on_its_number_and_the_whole_seed():
    P = ho.random_stochastic(3, (4, 5), seed=9, start=11)
    assert torch.equal(P[2, 3], ho.random_stochastic(3, seed=9, start=24))
    assert not torch.equal(P, ho.random_stochastic(3, (4, 5), seed=9 + 2**32, start=11))
    torch.testing.assert_close(ho.random_stochastic(3, (4, 5), seed=9, start=11, dtype=F64).float(), P)


def test_without_a_seed_it_follows_torch():
    torch.manual_seed(5)
    first, second = ho.random_stochastic(3), ho.random_stochastic(3)
    torch.manual_seed(5)
    assert torch.equal(ho.random_stochastic(3), first)
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    "options",
    [
        {"n": 0},
        {"n": 2.5},
        {"batch": (-1,)},
        {"seed": -1},
        {"seed": 2**64},
        {"start": -1},
        {"concentration": 0},
        {"distribution": "normal"},
        {"density": 0.5},
        {"dtype": torch.int64},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ho.random_stochastic(**{"n": 3, **options})
