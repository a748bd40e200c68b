"""`hoerg fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from hoerg_torch.cli import options
from hoerg_torch.cli.certify import certificate_fields, guarantees
from hoerg_torch.cli.output import json_option, note, print_json, printable
from hoerg_torch.cli.solve import describe, print_vector, solution_fields
from hoerg_torch.coefficients.certificates import certify
from hoerg_torch.io.sequences import load_sequences
from hoerg_torch.io.tensors import save_tensor, writable_kind
from hoerg_torch.solvers.stationary import stationary
from hoerg_torch.walks import fitting
from hoerg_torch.walks.likelihoods import ESTIMATORS

_CONTEXTS_SHOWN = 5


@click.command()
@click.argument("file")
@click.option("--process", type=click.Choice(list(ESTIMATORS)), default="spacey")
@click.option("--smoothing", type=float, default=0.0, help="A count added to every transition.")
@click.option("--out", metavar="FILE", help="Save the tensor, as .npy, .npz, .pt, .mat, .txt, .tns or .csv.")
@click.option("--held-out", metavar="FILE", help="Also score the sequences in this file.")
@click.option("--delimiter", help="What separates labels, if it is not detected; '' for single characters.")
@options.header_option
@options.encoding_option
@json_option
def fit(
    file: str, process: str, smoothing: float, out: str | None, held_out: str | None, as_json: bool, **reading: Any
) -> None:
    """Fit a tensor to sequences, one on each line; certify it, and find its stationary distribution."""
    for source in filter(None, (file, held_out)):
        options.check_output(out, source)
    if out is not None:
        writable_kind(Path(out))
    others = None if held_out is None else load_sequences(held_out, **reading)
    model = fitting.fit(load_sequences(file, **reading), process=process, smoothing=smoothing)
    if out is not None:
        save_tensor(out, model.tensor)
    note(
        "Give --out FILE to save the tensor."
        if out is None
        else f"Saved the tensor to {out}, with its states in the order shown."
    )
    scores = {"log_likelihood": model.log_likelihood} | ({} if others is None else {"held_out": model.score(others)})
    proof, solution = certify(model.tensor), stationary(model.tensor)
    fields = solution_fields(model.tensor, solution, 1.0)
    if as_json:
        fitted = {"process": process, "labels": model.labels, "transitions": model.transitions, "unseen": model.unseen}
        print_json({**fitted, **scores, "certificate": certificate_fields(proof), "x": solution.x, **fields})
        return
    click.echo(f"Fitted a {process} process to {model.transitions:,} transitions among {len(model.labels)} states.")
    click.echo("Mean log-likelihood: " + ", held out: ".join(f"{score:.6f}" for score in scores.values()))
    if unseen := model.unseen:
        shown = ", ".join(f"({printable(a)}, {printable(b)})" for a, b in unseen[:_CONTEXTS_SHOWN])
        click.echo(f"{len(unseen):,} contexts were never seen, so their columns are guesses; among them {shown}.")
    click.echo("\n".join(["", *guarantees(proof)[:-1], ""]))
    print_vector(model.labels, solution.x)
    click.echo(f"\n{describe(fields)}")
