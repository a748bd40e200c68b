"""`hoerg certify`."""

from __future__ import annotations

from typing import Any

import click
from torch import Tensor

from hoerg_torch.cli.options import encoding_option, name_option, one_tensor
from hoerg_torch.cli.output import json_option, print_json, print_table
from hoerg_torch.coefficients import certificates, evaluation

_MEANINGS = {
    "mu": "μ: below 1, the stationary distribution is unique",
    "tau": "τ: below 1, the power method converges at this rate",
    "tau_left": "τ_L: how much the state before last matters",
    "tau_right": "τ_R: how much the last state matters",
    "tau_birkhoff": "τ_H: never below τ",
    "kappa": "κ: contraction in Hilbert's metric",
    "delta": "δ: above ½, τ is below 1",
    "gamma": "γ: above 1, μ is below 1",
    **{f"theta_{name}": f"θ at the rows' {name}: never below τ" for name in ("max", "min", "mid")},
    "rho": "ρ: with μ and ν, sets the best shift",
    "nu": "ν: with μ and ρ, sets the best shift",
}
_LIMITS = {"gamma": evaluation.MAX_STATES_FOR_GAMMA, "delta": evaluation.MAX_STATES_FOR_DELTA}


@click.command()
@click.argument("file")
@click.option("--alpha", type=float, default=1.0, help="Certify multilinear PageRank at this α.")
@name_option
@encoding_option
@json_option
def certify(file: str, alpha: float, name: str | None, encoding: str | None, as_json: bool) -> None:
    """Print a tensor's coefficients, what they guarantee, and which method to use."""
    P = one_tensor(file, name, encoding)
    n, proof = P.shape[-1], certificates.certify(P, alpha)
    if isinstance(P, Tensor):
        values = evaluation.evaluate(P, [key for key in _MEANINGS if n <= _LIMITS.get(key, n)])
    else:
        bounds = P.bounds()
        values = {"mu": bounds.tau, "tau": bounds.tau, "tau_left": bounds.tau_left, "tau_right": bounds.tau_right}
    if as_json:
        shown = {"coefficients" if isinstance(P, Tensor) else "upper_bounds": values}
        print_json({"n": n, "alpha": alpha, **shown, **certificate_fields(proof)})
        return
    rows = [(key, values[key].item(), meaning) for key, meaning in _MEANINGS.items() if key in values]
    print_table(["coefficient", "value" if isinstance(P, Tensor) else "upper bound", ""], rows, left=(0, 2))
    for key, limit in _LIMITS.items():
        if isinstance(P, Tensor) and n > limit:
            click.echo(f"{key} is left out: it is limited to n ≤ {limit}, and certifies nothing that mu does not.")
    click.echo(f"\nFor these {n} states" + (":" if alpha == 1 else f", at α = {alpha:g} and any teleportation vector:"))
    click.echo("\n".join(guarantees(proof)))


def certificate_fields(proof: certificates.Certificate) -> dict[str, Any]:
    method = "power" if proof.power_converges else "lazy" if proof.unique else "auto"
    return {**vars(proof), "method": method}


def guarantees(proof: certificates.Certificate) -> list[str]:
    if not proof.unique:
        return [
            "Uniqueness is not certified: a stationary distribution exists, but there may be several.",
            "No iteration is proved to converge. Use --method auto, and check its residual.",
        ]
    lines, shift, rate = ["The stationary distribution is unique."], proof.shift.item(), proof.shifted_rate.item()
    if proof.power_converges:
        lines.append(
            f"The power method converges from any start; each step multiplies the error by at most {proof.rate:.6g}."
        )
    else:
        lines.append("The power method is not proved to converge.")
    if shift < 1:
        lines.append(
            f"The lazy method converges from any start; at shift {shift:.6g} that factor is at most {rate:.6g}."
        )
    if proof.walks_converge:
        lines.append("The alternating iteration and the reinforced walks converge too.")
    return [*lines, f"Use --method {certificate_fields(proof)['method']}."]
