"""What the CPU kernels promise beyond the right value: the same bits whatever the layout of the work."""

import itertools

import pytest
import torch

import hoerg_torch as ho
from hoerg_torch.kernels.compiler.target import Machine, target
from hoerg_torch.kernels.cpu import coefficients
from tests import oracle, samples
from tests.kernels.test_conformance import CASES, F32, F64, case, names_for


def under(backend, run):
    with ho.backend(backend):
        return run()


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_coefficients_match_the_portable_path_bit_for_bit(n, dtype):
    P, names = case(n, dtype)
    fused, portable = (under(backend, lambda: ho.evaluate(P, names)) for backend in ("numba", "portable"))
    torch.testing.assert_close(fused, portable, rtol=0, atol=0)


@pytest.mark.parametrize(
    "options", [{}, {"distribution": "uniform"}, {"concentration": 0.3}, {"distribution": "sparse"}]
)
def test_samples_match_the_portable_path_bit_for_bit(options):
    draws = [
        under(b, lambda: ho.random_stochastic(3, (700,), seed=1, start=3, **options)) for b in ("numba", "portable")
    ]
    assert torch.equal(*draws)


@pytest.mark.parametrize(("n", "count", "openmp"), [(3, 50001, True), (23, 11, True), (3, 50001, False)])
def test_threads_and_neighbours_change_nothing(monkeypatch, threads, n, count, openmp):
    if not openmp:
        monkeypatch.setattr("hoerg_torch.kernels.compiler.threads._openmp", None)

    def run(thread_count, part=slice(None)):
        threads(thread_count)
        return under("numba", lambda: ho.evaluate(ho.random_stochastic(n, (count,), seed=0)[part], names_for(n)))

    alone = run(1)
    torch.testing.assert_close(run(3), alone, rtol=0, atol=0)
    torch.testing.assert_close(run(2, slice(7, 8)), {name: value[7:8] for name, value in alone.items()}, rtol=0, atol=0)


@pytest.mark.parametrize(("n", "vectors"), [(19, 40), (19, 200), (70, 3)])
def test_each_layout_of_a_contraction(threads, n, vectors):
    threads(2)
    P, x = torch.tensor(samples.dirichlet(n), dtype=F32), samples.simplex(n, (2, vectors))
    torch.testing.assert_close(*(under(backend, lambda: ho.contract(P, *x)) for backend in ("numba", "portable")))


def test_threads_share_one_large_tensor(threads):
    P = torch.tensor(samples.dirichlet(80), dtype=F32)
    found = []
    for count in (1, 3):
        threads(count)
        found.append(under("numba", lambda: ho.evaluate(P, ["delta", "tau_birkhoff"])))
    torch.testing.assert_close(found[0], found[1], rtol=0, atol=0)


@pytest.mark.parametrize(("machine", "n"), [(Machine(32, 16), 6), (Machine(16, 32), 22)])
def test_other_vector_widths(monkeypatch, machine, n):
    monkeypatch.setitem(vars(target()), "machine", machine)
    x = torch.tensor(samples.simplex(n, (21,)), dtype=F32)

    def run():
        P = ho.random_stochastic(n, (21,), seed=0)
        return ho.evaluate(P, ["mu", "tau_birkhoff", "delta"]), ho.contract(P, x), ho.contract(P[0], x)

    torch.testing.assert_close(under("numba", run), under("portable", run), rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore::hoerg_torch.ConvergenceWarning")
@pytest.mark.parametrize(("n", "dtype"), [(2, F64), (3, F32), (7, F64), (16, F32), (19, F64)])
def test_products_solutions_and_gradients_match_the_portable_path_bit_for_bit(n, dtype):
    P, x = torch.tensor(samples.varied(n, 21), dtype=dtype), torch.tensor(samples.simplex(n, (21,)), dtype=dtype)

    def run():
        solutions = ho.stationary(P), ho.pagerank(P[1], x[:, 0], x, method="lazy", shift=0.3, max_iter=20)
        variable = P.clone().requires_grad_()
        slopes = [torch.autograd.grad(function(variable), variable, x[:, 0]) for function in (ho.tau_right, ho.mu)]
        return ho.contract(P, x), ho.collapse(P, x), slopes, [vars(found) for found in (*solutions, ho.certify(P, 0.6))]

    expected = under("portable", run)
    for _ in range(2):  # The second time takes the prepared way.
        torch.testing.assert_close(under("numba", run), expected, rtol=0, atol=0)


def test_a_large_tensor_is_iterated_alike_on_both_back_ends():
    P = samples.dirichlet(70, 2)
    fused, plain = (under(name, lambda: vars(ho.stationary(torch.tensor(P)))) for name in ("numba", "portable"))
    torch.testing.assert_close(fused, plain, rtol=0, atol=0)
    x = fused["x"].numpy()
    assert abs(oracle.contract(P, x, x) - x).sum(-1).max() < 2e-12


@pytest.mark.parametrize(("n", "dtype"), [(16, F32), (19, F64)])
def test_the_iteration_checks_every_row_and_column_as_it_folds(n, dtype):
    sound = torch.tensor(samples.dirichlet(n, 1), dtype=dtype)
    with ho.backend("numba"):
        assert ho.stationary(sound).converged.all()
        for i, j, k in itertools.product((0, 7, 8, n - 1), (0, n - 1), (0, n - 2, n - 1)):
            heavy, negative = sound.clone(), sound.clone()
            heavy[0, i, j, k] += 0.01
            negative[0, i - 1, j, k] += negative[0, i, j, k] + 1e-3
            negative[0, i, j, k] = -1e-3
            for P, cause in ((heavy, "sum"), (negative, "negative")):
                with pytest.raises(ValueError, match=cause):
                    ho.stationary(P)


def test_threads_that_share_a_check_leave_no_column_out(monkeypatch):
    monkeypatch.setattr(coefficients, "thread_count", lambda work: 5)
    P = torch.full((2, 103, 103, 103), 1 / 103, dtype=F64)
    with ho.backend("numba"):
        ho.check_stochastic(P)
        for column in [*range(0, 103**2, 499), 103**2 - 1]:
            P.flatten(2)[1, 50, column] += 0.01
            with pytest.raises(ValueError, match="batch item 1"):
                ho.check_stochastic(P)
            P.flatten(2)[1, 50, column] = 1 / 103
