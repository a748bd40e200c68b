"""`hoerg solve`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click
import torch
from torch import Tensor

from hoerg_torch.cli import options
from hoerg_torch.cli.output import json_option, print_json, print_table
from hoerg_torch.coefficients.certificates import error_bound
from hoerg_torch.solvers.solution import Solution
from hoerg_torch.solvers.stationary import pagerank
from hoerg_torch.tensors.operators import Operator


@click.command()
@click.argument("file")
@click.option("--alpha", type=float, default=1.0, help="Below 1, multilinear PageRank with uniform teleportation.")
@options.method_option
@options.tol_option
@options.max_iter_option
@options.name_option
@options.encoding_option
@json_option
def solve(file: str, alpha: float, name: str | None, encoding: str | None, as_json: bool, **solver: Any) -> None:
    """Print a stationary vector, its residual and its error bound. States count from 0.

    The exit status is 1 if the solver does not converge.
    """
    P = options.one_tensor(file, name, encoding)
    solution = pagerank(P, alpha, **solver)
    fields = solution_fields(P, solution, alpha)
    if as_json:
        print_json({"alpha": alpha, "x": solution.x, **fields})
    else:
        print_vector(range(P.shape[-1]), solution.x)
        click.echo(f"\n{describe(fields)}")
    raise SystemExit(0 if solution.converged else 1)


def print_vector(labels: Sequence[Any], x: Tensor) -> None:
    digits = 10 if x.dtype == torch.float64 else 6
    print_table(
        ["state", "x"], ((label, f"{value:.{digits}f}") for label, value in zip(labels, x.tolist(), strict=True))
    )


def solution_fields(P: Tensor | Operator, solution: Solution, alpha: float) -> dict[str, Any]:
    bound = error_bound(P, solution.x, alpha)
    fields = {"converged": solution.converged, "iterations": solution.iterations, "residual": solution.residual}
    return {name: value.item() for name, value in (fields | {"error_bound": bound, "unique": bound.isfinite()}).items()}


def describe(fields: dict[str, Any]) -> str:
    outcome = f"{'Converged' if fields['converged'] else 'Did not converge'} in {fields['iterations']} steps"
    if fields["unique"]:
        promise = f"The solution is unique, and the error bound is {fields['error_bound']:.3g} in the 1-norm."
    else:
        promise = "There is no error bound: uniqueness is not certified, so there may be other solutions."
    return f"{outcome}, with residual {fields['residual']:.2g}.\n{promise}"
