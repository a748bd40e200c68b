import json

import pytest

import hoerg_torch as ho


def test_the_table_gives_the_share_for_each_size(hoerg):
    result = hoerg("study", "--n", "2-3", "--samples", "4e2", "--seed", 1, "--out", "here")
    certified = ho.certify(ho.random_stochastic(3, (400,), seed=1))
    shares = [f"{flags.sum().item() / 400:.2%}" for flags in (certified.unique, certified.power_converges)]
    assert result.stdout.splitlines()[3].split()[:3] == ["3", *shares]
    assert "800/800" in result.stderr
    assert "scatter.png" in result.stderr


def test_json_is_alone_on_standard_output(hoerg, tmp_path):
    options = ["--coefficients", "tau,gamma", "--distribution", "uniform", "--inequality", "tau<1"]
    report = json.loads(hoerg("study", "--n", 3, "--samples", 50, "--json", *options).stdout)
    expected = ho.run_study(3, 50, coefficients=["tau", "gamma"], distributions="uniform", inequalities="tau < 1")
    assert report["summary"] == expected.summary
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [(["--n", "two"], 1, "sizes look like"), (["--samples", "1.5"], 2, "whole number"), (["--seed", -1], 1, "seed")],
)
def test_errors_are_sentences(hoerg, options, status, message):
    assert message in hoerg("study", *options, status=status).stderr
