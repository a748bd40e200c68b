import numpy as np
import pytest
import torch

import hoerg_torch as ho
from tests import oracle, samples

ALPHAS = (0.7, 0.85, 0.9, 0.95, 0.99, 0.999, 1)


@pytest.mark.parametrize("method", ["auto", "continuation"])
@pytest.mark.parametrize(("n", "count"), [(3, 5), (4, 19), (6, 5)])
def test_gleich_lim_and_yu(data, method, n, count):
    P, properties = samples.hard_problems(data, n)
    x = ho.pagerank(P[:, None], ALPHAS, method=method).x.numpy()
    assert len(P) == count
    assert oracle.residual(P[:, None], x, np.array(ALPHAS)[:, None]).max() <= 1e-12
    np.testing.assert_allclose(ho.gamma(P), [known["gamma"] for known in properties.values()], atol=1e-14)
    compared = 0
    for found, known in zip(x, properties.values(), strict=True):
        for vector, alpha in zip(found, ALPHAS, strict=True):
            recorded = known if alpha == 1 else known.get(f"alpha{100 * alpha:g}", {})
            if np.size(recorded.get("sols", [])):
                compared += 1
                assert np.abs(recorded["sols"].reshape(n, -1).T - vector).sum(1).min() < 1e-8
    assert compared >= (0 if n == 6 else 5 * count)


@pytest.mark.parametrize("n", range(3, 9))
def test_no_failure_on_columns_with_one_or_two_nonzeros(n):
    P, alpha = samples.few_nonzeros(n, 17_000), np.array([[0.99], [1]])
    for row in alpha:
        solution = ho.pagerank(P, row)
        assert solution.converged.all()
        assert solution.x.min() >= 0
        assert oracle.residual(P, solution.x.numpy(), row).max() <= 1e-12


def test_continuation_alone_passes_folds_and_continua():
    assert ho.stationary(samples.few_nonzeros(3, 1500), method="continuation").converged.all()
    R = [[1, 0, 1, 0, 0, 1, 0, 0, 0], [0] * 9, [0, 1, 0, 1, 1, 0, 1, 1, 1]]
    assert ho.stationary(ho.from_unfolding(R), method="continuation").converged


@pytest.mark.parametrize("method", ["auto", "continuation"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_end_game_finds_a_multiple_root_exactly(method, dtype):
    R = [[0.5, 1, 0, 0, 0, 0.5, 0, 0, 0], [0.5, 0, 0, 1, 1, 0.5, 1, 0, 0.5], [0, 0, 1, 0, 0, 0, 0, 1, 0.5]]
    assert ho.stationary(ho.from_unfolding(R).to(dtype), method=method).x.tolist() == [0, 1, 0]


def test_newton_beyond_the_size_of_batched_elimination():
    P = samples.dirichlet(130, 2)
    with ho.backend("portable"):
        assert oracle.residual(P, ho.stationary(P, method="newton").x.numpy()).max() <= 1e-12
