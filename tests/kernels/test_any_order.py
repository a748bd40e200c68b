"""The conformance suite at other orders: every back end against brute force."""

import functools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import hoerg_torch as ho
from tests import oracle, samples
from tests import oracle_of_any_order as brute
from tests.samples import numbers

F32, F64 = torch.float32, torch.float64
TOLERANCE = {F32: 2e-5, F64: 1e-12}
cases = pytest.mark.parametrize(("order", "n", "dtype"), [(1, 5, F64), (3, 3, F32), (4, 3, F64), (5, 2, F32)])


@functools.cache
def case(order, n, dtype):
    return torch.tensor(np.concatenate([brute.tensors(n, order, 3), brute.few_nonzeros(n, order, 2)]), dtype=dtype)


def each(function, P, *others):
    return [function(*own) for own in zip(numbers(P), *others, strict=True)]


@cases
def test_coefficients(device, order, n, dtype):
    P, x = case(order, n, dtype), samples.simplex(n, (5,))
    close = functools.partial(assert_allclose, rtol=0, atol=TOLERANCE[dtype])
    expected, at_x = each(brute.coefficients, P), each(brute.anchored, P, x)
    for name, value in ho.evaluate(P.to(device), expected[0], order=order).items():
        close(numbers(value), [own[name] for own in expected], err_msg=name)
    close(numbers(ho.tau_lags(P.to(device), order=order)), each(brute.lags, P))
    for name, function in (("tau", ho.tau_at), ("mu", ho.mu_at)):
        close(numbers(function(P.to(device), x, 0.5, order=order)), [own[name] / 2 for own in at_x])


@cases
def test_contractions(device, order, n, dtype):
    P, (x, y) = case(order, n, dtype), samples.simplex(n, (2, 5))
    close = functools.partial(assert_allclose, rtol=0, atol=TOLERANCE[dtype])
    expected = each(lambda P, x, y: brute.times(P, x, *[y] * (order - 1)), P, x, y)
    close(numbers(ho.contract(P.to(device), x, y, order=order)), expected)
    close(numbers(ho.contract(P[0].to(device), x, order=order)), [brute.image(numbers(P[0]), own) for own in x])
    close(
        numbers(ho.collapse(P.to(device), x, order=order)), each(lambda P, x: brute.times(P, *[x] * (order - 1)), P, x)
    )
    places = P[3].nonzero().T.to(device)
    sparse = ho.SparseTensor(places, P[3].to(device)[*places], n)
    close(numbers(ho.contract(sparse, x[3], y[3])), expected[3])


@cases
@pytest.mark.filterwarnings("ignore::hoerg_torch.ConvergenceWarning")
def test_lazy_steps_and_the_check(device, order, n, dtype):
    P, (x, v) = case(order, n, dtype).clone(), samples.simplex(n, (2, 5))
    solve = functools.partial(
        ho.pagerank, alpha=0.9, v=v, order=order, method="lazy", shift=0.7, x0=x, tol=0, max_iter=4
    )
    found = solve(P.to(device))
    for _ in range(4):
        x = 0.3 * x + 0.7 * (0.9 * np.array(each(brute.image, P, x)) + 0.1 * v)
    assert_allclose(numbers(found.x), x, atol=TOLERANCE[dtype])
    P[(2, 0, 1, *[0] * (order - 1))] += 0.5
    for call in (solve, functools.partial(ho.mu, order=order), functools.partial(ho.tau_lags, order=order)):
        with pytest.raises(ValueError, match=rf"batch item 2\).*P\[\.\.\., :, 1{', 0' * (order - 1)}\] sums to 1.[45]"):
            call(P.to(device))


@pytest.mark.parametrize(("order", "n"), [(1, 2), (1, 17), (3, 4), (3, 11), (3, 15), (6, 3)])
def test_the_cpu_back_ends_have_the_same_bits(order, n):
    def results():
        P = ho.random_stochastic(n, (19 if n < 10 else 2,), order=order, seed=1)
        names = ["tau", "mu", "rho", "nu", "delta"][: 5 if n < 10 else 2]
        return [P, *ho.evaluate(P, names, order=order).values(), ho.stationary(P, order=order, method="power").x]

    expected = ho.backend("portable")(results)()
    for _ in range(2):  # The second time takes the prepared way.
        torch.testing.assert_close(ho.backend("numba")(results)(), expected, rtol=0, atol=0)


def test_delta_with_many_columns(device):
    P = brute.tensors(3, 5, 2)
    assert_allclose(numbers(ho.delta(torch.tensor(P, device=device), order=5)), [oracle.delta(own) for own in P])


@pytest.mark.parametrize("order", [1, 3])
def test_the_stream_follows_its_definition(device, order):
    n, size = 3, 3 ** (order + 1)
    words = [
        oracle.philox((place // 4, 0, 0, (order ^ 2) << 26 | n), (9, 0))[place % 4]
        for place in range(7 * size, 9 * size)
    ]
    weights = -np.log((np.array(words).reshape(2, *[n] * (order + 1)) + 0.5) / 2**32)
    draw = functools.partial(ho.random_stochastic, n, (2,), order=order, seed=9, start=7, dtype=F64)
    assert_allclose(numbers(draw(device=device)), weights / weights.sum(1, keepdims=True), rtol=1e-12)
    expected = ho.backend("portable")(draw)(distribution="sparse")
    torch.testing.assert_close(draw(distribution="sparse", device=device).cpu(), expected, rtol=1e-11, atol=0)


def path_by_definition(P, walker, steps, is_spacey):
    n, order = len(P), P.ndim - 1

    def word(t, which):
        return oracle.philox((t // 2, walker, 0, which // 2 << 15 | 5 << 11 | n), (4, 0))[2 * (t % 2) + which % 2]

    history = [word(0, lag) * n >> 32 for lag in range(order)]
    path = history[:1]
    for t in range(1, steps):
        if is_spacey:
            history[1:] = [[*range(n), *path][word(t, lag) * (n + t) >> 32] for lag in range(1, order)]
        cumulative = np.cumsum(np.floor(P[:, *history] * 2**30)).astype(int)
        path.append(int(np.argmax(cumulative > (word(t, 0) * int(cumulative[-1]) >> 32))))
        history = [path[-1], *history[:-1]]
    return path


@pytest.mark.parametrize("order", [1, 3, 4])
@pytest.mark.parametrize("process", ["spacey", "markov"])
def test_paths(device, order, process):
    P = torch.tensor(brute.tensors(3, order, 1)[0])
    P[:, 0] = 1 / 3
    expected = [path_by_definition(P.numpy(), walker, 21, process == "spacey") for walker in range(2)]
    places = (P != 1 / 3).nonzero().T
    for given in (P, ho.SparseTensor(places, P[*places], 3)):
        assert ho.simulate(given.to(device), 21, 2, order=order, process=process, seed=4).tolist() == expected
