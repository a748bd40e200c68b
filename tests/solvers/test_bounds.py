"""Holds the iterates to the paper's convergence and perturbation bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hoerg_torch as ho
from tests import oracle, samples
from tests.samples import pairs, tensors

pytestmark = pytest.mark.filterwarnings("ignore::hoerg_torch.ConvergenceWarning")
SLACK, seeds = 1e-10, st.integers(0, 999)


def errors(solution, x):
    return np.abs(solution.iterates.numpy() - x).sum(-1)


def shrunk(P, coefficient):
    """Teleport just enough to bring a coefficient down to 0.9."""
    alpha = min(1, 0.9 / max(coefficient, 1e-9))
    return alpha * P + (1 - alpha) / len(P)


def walk_rate(P):
    return oracle.tau_left(P) + oracle.tau_right(P)


@given(tensors(), st.floats(0, 1), seeds)
def test_the_power_method_contracts_by_alpha_tau(P, share, seed):
    alpha, (v, x0) = share * min(1, 0.95 / max(oracle.tau(P), 1e-9)), samples.simplex(len(P), (2,), seed)
    x = oracle.fixed_point(alpha * P + (1 - alpha) * v[:, None, None])
    error = errors(ho.pagerank(P, alpha, v, method="power", x0=x0, history=True, max_iter=30), x)
    assert (error[1:] <= alpha * oracle.tau(P) * error[:-1] + SLACK).all()
    assert np.abs(ho.pagerank(P, alpha, v).x.numpy() - v).sum() <= 2 * alpha + SLACK


@given(tensors(), seeds)
def test_the_lazy_method_contracts_at_the_optimal_rate(P, seed):
    P = shrunk(P, oracle.COEFFICIENTS["mu"](P))
    solution = ho.stationary(P, method="lazy", x0=samples.simplex(len(P), seed=seed), history=True, max_iter=30)
    error = errors(solution, oracle.fixed_point(P))
    assert (error[1:] <= ho.optimal_shift(P).rate.item() * error[:-1] + SLACK).all()


@given(tensors(), seeds)
def test_the_alternating_method_contracts_every_two_steps(P, seed):
    P, x0 = shrunk(P, walk_rate(P)), samples.simplex(len(P), seed=seed)
    solution = ho.stationary(P, method="alternating", x0=x0, history=True, max_iter=30)
    error, x = errors(solution, oracle.fixed_point(P)), solution.iterates.numpy()
    assert (error <= walk_rate(P) ** np.ceil(np.arange(len(error)) / 2) * error[0] + SLACK).all()
    assert_allclose(x[2:], oracle.contract(P, x[1:-1], x[:-2]), atol=1e-14)


@given(tensors(), st.sampled_from(["spacey", 0.3, lambda t: (t + 2) ** -0.5]), seeds)
def test_reinforced_walks_obey_the_recurrence_of_the_proof(P, schedule, seed):
    P, (x0, y0) = shrunk(P, walk_rate(P)), samples.simplex(len(P), (2,), seed)
    x, walk = oracle.fixed_point(P), ho.reinforced_walk(P, schedule, x0=x0, y0=y0, history=True, max_iter=25)
    bound, now, mean = np.abs([x0 - x, y0 - x]).sum(-1), x0, y0
    for t, error in enumerate(errors(walk, x)[1:]):
        c = 1 / (t + 1) if schedule == "spacey" else schedule(t) if callable(schedule) else schedule
        bound = np.array([[oracle.tau_right(P), oracle.tau_left(P)], [c, 1 - c]]) @ bound
        now, mean = oracle.contract(P, now, mean), c * now + (1 - c) * mean
        now = now / now.sum()
        assert error <= bound[0] + SLACK
    assert_allclose([walk.x.tolist(), walk.y.tolist()], [now, mean], atol=1e-13)


def test_a_spacey_walk_arrives_and_items_keep_their_own_y():
    P = np.stack([shrunk(item, 2) for item in samples.dirichlet(3, 4)])
    walk = ho.reinforced_walk(P, tol=1e-4)
    assert walk.converged.all()
    assert_allclose(walk.y, [oracle.fixed_point(item) for item in P], atol=3e-3)
    assert_allclose(walk.y, [ho.reinforced_walk(item, tol=1e-4).y.tolist() for item in P], atol=1e-15)
    for schedule in ("fast", 0, 1.5, lambda t: 2):
        with pytest.raises(ValueError, match="schedule"):
            ho.reinforced_walk(P, schedule)


@given(pairs(), st.floats(0, 1))
def test_solutions_move_no_further_than_the_perturbation_bounds(pair, step):
    P = shrunk(pair[0], oracle.tau(pair[0]))
    Q = (1 - step) * P + step * pair[1]
    moved, change = (ho.stationary(P).x - ho.stationary(Q).x).abs().sum(), np.abs(P - Q).sum(0).max()
    assert moved - SLACK <= ho.perturbation_bound(P, Q) <= change / (1 - oracle.tau(P)) + SLACK
    if oracle.delta(P) > 0.5:
        assert moved <= change / (2 * oracle.delta(P) - 1) + SLACK
