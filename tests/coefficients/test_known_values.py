import pytest
import torch

import hoerg_torch as ho

FLIP = ho.from_unfolding([[0, 1, 0, 1], [1, 0, 1, 0]])
NAMES = ["tau_left", "tau_right", "tau", "tau_birkhoff", "delta", "gamma", "mu"]


@pytest.mark.parametrize(
    ("P", "values", "thetas", "shift"),
    [
        (ho.example("sparse"), [1 / 2, 1, 1 / 2, 2, 0, 1, 1 / 2], [3, 2, 2], (1, 1 / 2)),
        (ho.example("P1"), [2 / 3, 1, 3 / 2, 2, 0, 7 / 6, 5 / 6], [8 / 3, 2, 7 / 3], (2 / 3, 8 / 9)),
        (ho.example("P2"), [1, 2 / 3, 3 / 2, 2, 0, 7 / 6, 1 / 3], [2, 2, 2], (12 / 19, 11 / 19)),
        (FLIP, [0, 1, 1, 2, 0, 3, -1], [2, 2, 2], (1 / 2, 0)),
    ],
)
def test_table(P, values, thetas, shift):
    assert [getattr(ho, name)(P).item() for name in NAMES] == pytest.approx(values, abs=1e-14)
    assert [ho.theta(P, name).item() for name in ("max", "min", "mid")] == pytest.approx(thetas, abs=1e-14)
    assert [value.item() for value in ho.optimal_shift(P)] == pytest.approx(shift, abs=1e-14)


def test_one_state():
    P = torch.ones(1, 1, 1)
    assert [getattr(ho, name)(P).item() for name in [*NAMES, "kappa"]] == [0, 0, 0, 0, 1, 2, 0, 0]
    assert ho.certify(P).walks_converge


def test_gamma_above_one_does_not_make_the_power_method_converge():
    x = torch.tensor([1.0, 0.0], dtype=torch.float64)
    assert ho.contract(FLIP, x).tolist() == [0, 1]
    assert ho.contract(FLIP, x.flip(0)).tolist() == [1, 0]
    proof = ho.certify(FLIP)
    assert (proof.unique, proof.power_converges, proof.walks_converge) == (True, False, False)


def test_a_zero_in_p_does_not_force_the_birkhoff_ceiling():
    P = torch.full((2, 2, 2), 0.5)
    P[:, 0, 1], P[:, 1, 0] = torch.tensor([1.0, 0.0]), torch.tensor([0.0, 1.0])
    assert ho.tau_birkhoff(P) == 0
    assert ho.kappa(P) == 1


@pytest.mark.parametrize(
    ("name", "n", "way_out"), [("gamma", 21, "ho.mu"), ("delta", 257, "ho.tau"), ("tau", 1025, "1024")]
)
def test_work_past_a_limit_is_refused_at_once(name, n, way_out):
    with pytest.raises(ValueError, match=way_out):
        getattr(ho, name)(torch.zeros(()).expand(n, n, n))


def test_unknown_names_are_refused():
    for call in (ho.evaluate, ho.witness, ho.theta):
        with pytest.raises(ValueError, match="'tua'"):
            call(FLIP, "tua")
