"""The paper's theorems about coefficients, and the results beyond it, as properties."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import hoerg_torch as ho
from tests import oracle, samples
from tests.samples import pairs, tensors

SLACK = 1e-12
fractions, seeds = st.floats(0, 1), st.integers(0, 999)


def every(P):
    return {name: value.item() for name, value in ho.evaluate(P, oracle.COEFFICIENTS).items()}


def norm1(x):
    return float(np.abs(np.asarray(x)).sum())


@given(tensors())
def test_ordering_of_the_coefficients(P):
    c = every(P)
    assert -SLACK <= c["tau"] <= c["tau_left"] + c["tau_right"] + SLACK
    assert max(c["tau_left"], c["tau_right"]) <= 1 - c["delta"] + SLACK <= 1 + 2 * SLACK
    assert c["tau"] <= min(c["tau_birkhoff"], c["theta_max"], c["theta_min"], c["theta_mid"]) + SLACK
    assert c["mu"] <= min(c["tau"], 2 - c["gamma"]) + SLACK
    assert c["gamma"] >= 2 * c["delta"] - SLACK
    assert 2 * c["delta"] - 1 <= 1 - c["tau"] + SLACK


@given(tensors())
def test_identities_through_the_symmetrised_tensor(P):
    c, symmetric = every(P), every(ho.symmetrize(P))
    assert c["mu"] == pytest.approx(2 - symmetric["gamma"], abs=SLACK)
    assert c["tau"] == pytest.approx(2 * symmetric["tau_left"], abs=SLACK)
    assert c["tau_birkhoff"] == pytest.approx(2 * symmetric["kappa"], abs=SLACK)
    assert 2 - symmetric["gamma"] <= symmetric["tau"] + SLACK


@given(tensors())
def test_overlap_and_subset_formulas(P):
    c, n = every(P), len(P)
    subsets = [np.array(flags) for flags in itertools.product([False, True], repeat=n)]
    for name, T, total in [("tau_left", P, 1), ("tau_right", P.swapaxes(1, 2), 1), ("tau", oracle.symmetrised(P), 2)]:
        assert c[name] == pytest.approx(total - np.minimum(T[..., None], T[..., None, :]).sum(0).min(), abs=SLACK)
        least = min((T[inside].sum(0).min(1) + T[~inside].sum(0).min(1)).min() for inside in subsets)
        assert c[name] == pytest.approx(total - least, abs=SLACK)
    assert c["delta"] == pytest.approx(oracle.delta_by_subsets(P), abs=SLACK)


@given(tensors(most=3))
def test_kappa_factors(P):
    ratios = [oracle.cross_ratio(P, *where) for where in itertools.product(range(len(P)), repeat=6)]
    assert ho.kappa(P).item() == pytest.approx(math.tanh(math.log(np.nanmax(ratios)) / 4), abs=SLACK)


@given(tensors())
def test_a_floor_on_the_entries_bounds_tau(P):
    c, room = every(P), 1 - len(P) * P.min()
    assert max(c["tau_left"], c["tau_right"], c["tau"] / 2) <= room + SLACK


@given(st.integers(2, 6), seeds)
def test_coefficients_vanish_at_rank_one(n, seed):
    c = every(np.broadcast_to(samples.simplex(n, seed=seed)[:, None, None], (n, n, n)))
    assert max(abs(c[name]) for name in ("tau", "tau_left", "tau_right", "mu", "kappa", "tau_birkhoff")) < SLACK


@given(pairs())
def test_continuity(pair):
    P, Q = pair
    for coefficient, factor in [(ho.tau_left, 1), (ho.tau_right, 1), (ho.tau, 2)]:
        of_difference = coefficient(P - Q, check=False)
        assert abs(coefficient(P) - coefficient(Q)) <= of_difference + SLACK <= factor * ho.norm(P - Q) + 2 * SLACK


@given(tensors(), seeds)
def test_lipschitz_constants(P, seed):
    c, (x, y, z) = every(P), samples.simplex(len(P), (3,), seed)
    assert norm1(ho.contract(P, x) - ho.contract(P, y)) <= c["tau"] * norm1(x - y) + SLACK
    assert norm1(ho.contract(P, z, x - y)) <= c["tau_left"] * norm1(x - y) + SLACK
    assert norm1(ho.contract(P, x - y, z)) <= c["tau_right"] * norm1(x - y) + SLACK


@given(tensors())
def test_tau_is_the_best_lipschitz_constant(P):
    (j, a, b), basis, step = ho.witness(P, "tau").tolist(), np.eye(len(P)), 1e-7
    x, y = ((1 - step) * basis[j] + step * basis[corner] for corner in (a, b))
    assert norm1(ho.contract(P, x) - ho.contract(P, y)) / norm1(x - y) == pytest.approx(ho.tau(P).item(), abs=1e-5)


@given(tensors(), seeds)
def test_birkhoff_hopf(P, seed):
    (x, y, u, w), d = samples.simplex(len(P), (4,), seed), ho.hilbert_distance
    bound = ho.kappa(P) * d(x, u) + ho.kappa(P.swapaxes(1, 2)) * d(y, w)
    assert d(ho.contract(P, x, y), ho.contract(P, u, w)) <= bound + SLACK
    assert d(ho.contract(P, x), ho.contract(P, y)) <= ho.tau_birkhoff(P) * d(x, y) + SLACK


@given(tensors(), seeds)
def test_theta_bounds_tau_for_any_vector(P, seed):
    assert ho.tau(P) <= ho.theta(P, np.random.default_rng(seed).normal(size=len(P)) / len(P)) + SLACK


@given(tensors(), fractions)
def test_the_lazy_coefficient_is_three_lines(P, sigma):
    c = every(P)
    lines = max(1 - sigma * (1 - c["mu"]), sigma * c["rho"], sigma * (1 + c["nu"]) - 1)
    assert oracle.tau(ho.lazy(P, sigma).numpy()) == pytest.approx(lines, abs=SLACK)


@given(tensors())
def test_the_optimal_shift_is_optimal(P):
    sigma, rate = ho.optimal_shift(P)
    assert ho.tau(ho.lazy(P, sigma)).item() == pytest.approx(rate.item(), abs=SLACK)
    assert rate <= ho.tau(ho.lazy(P, torch.linspace(0, 1, 101))).min() + SLACK
    assert (rate < 1) == (ho.mu(P) < 1 - SLACK)


@given(tensors(), fractions, seeds)
def test_teleportation_scales(P, alpha, seed):
    c, teleported = every(P), every(ho.teleport(P, alpha, samples.simplex(len(P), seed=seed)))
    for name in ("tau", "mu", "rho", "nu"):
        assert teleported[name] == pytest.approx(alpha * c[name], abs=SLACK)


@given(pairs(), st.floats(0, 0.2), seeds)
def test_perturbation_and_error_bounds(pair, step, seed):
    P, Q = pair[0], (1 - step) * pair[0] + step * pair[1]
    c, guess = every(P), samples.simplex(len(P), seed=seed)
    bound, error = ho.perturbation_bound(P, Q).item(), ho.error_bound(P, guess).item()
    if c["mu"] > 0.95:
        assert c["mu"] < 1 or bound == error == math.inf
        return
    x = oracle.fixed_point(P)
    assert bound == pytest.approx(np.abs(P - Q).sum(0).max() / (1 - c["mu"]), abs=1e-11)
    assert error == pytest.approx(oracle.residual(P, guess) / (1 - c["mu"]), abs=1e-11)
    assert norm1(x - oracle.fixed_point(Q)) <= bound + SLACK
    assert norm1(x - guess) <= error + SLACK


@given(pairs(), st.sampled_from([1, 2, math.inf]), seeds)
def test_matrix_coefficients(pair, p, seed):
    A, B = (P[:, 0, :] for P in pair)
    tau, (x, y) = ho.matrix.tau(A, p).item(), samples.simplex(len(A), (2,), seed)
    assert 0 <= tau <= np.linalg.norm(A, p) + SLACK
    assert abs(tau - ho.matrix.tau(B, p)) <= ho.matrix.tau(A - B, p, check=False) + SLACK
    assert np.linalg.norm(A @ (x - y), p) <= tau * np.linalg.norm(x - y, p) + SLACK
    assert ho.matrix.tau(A) <= ho.matrix.tau_birkhoff(A) + SLACK
    assert ho.hilbert_distance(A @ x, A @ y) <= ho.matrix.tau_birkhoff(A) * ho.hilbert_distance(x, y) + SLACK
    if tau < 0.95:
        u, w = (np.linalg.matrix_power((M + np.eye(len(M))) / 2, 4096) @ x for M in (A, B))
        assert np.linalg.norm(u - w, p) <= np.linalg.norm(A - B, p) / (1 - tau) + 1e-9


@given(tensors())
def test_matrix_coefficients_are_attained(P):
    A, n = P[:, 0, :], len(P)
    signs = np.array([z for z in itertools.product([-1, 0, 1], repeat=n) if sum(z) == 0])
    assert ho.matrix.tau(A, math.inf).item() == pytest.approx(np.abs(A @ signs.T).max(), abs=SLACK)
    zero_sum_basis = np.linalg.svd(np.ones((1, n)))[2][1:]
    assert ho.matrix.tau(A, 2).item() == pytest.approx(np.linalg.norm(A @ zero_sum_basis.T, 2), abs=SLACK)
