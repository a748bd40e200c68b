"""How long a sequence's memory is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hoerg_torch.io.sequences import encode
from hoerg_torch.kernels.orders import MAX_ORDER
from hoerg_torch.kernels.torch_private import untraced
from hoerg_torch.notes import note
from hoerg_torch.results import Result
from hoerg_torch.tensors.inputs import as_whole
from hoerg_torch.walks.counts import count_transitions
from hoerg_torch.walks.processes.process import total_log

_MOST_SEEN_ONCE = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class OrderSelection(Result):
    """Full chains of each order from 0, scored on the same transitions.

    Attributes:
        order: the one chosen.
        log_likelihood: the total for each order.
        parameters: the transitions that occur, less one for each context.
        aic: 2 · parameters − 2 · log_likelihood.
        bic: parameters · log(transitions) − 2 · log_likelihood.
        supported: false where over a tenth of the transitions have a context that occurs once. Such a context is
            fitted perfectly with no parameter, so those scores mean little, and that order is never chosen.
        transitions: their number.
    """

    order: int
    log_likelihood: Tensor
    parameters: Tensor
    aic: Tensor
    bic: Tensor
    supported: Tensor
    transitions: int | float


@untraced
def select_order(
    sequences: Any,
    max_order: int,
    *,
    skip: int | None = None,
    criterion: str = "bic",
    weights: Any = None,
    **reading: Any,
) -> OrderSelection:
    """The order from 0 to `max_order` with the least BIC, or AIC, counted as Berchtold and Raftery (2002) do.

    Every order is scored on the transitions after each sequence's first `skip` states, `max_order` by default.
    The sequences and the other keywords are those of `fit`. Each row of the result has shape (max_order + 1,).

    >>> table = ho.select_order("aab" * 50, 3)
    >>> table.order, table.parameters
    (2, tensor([1, 1, 0, 0]))
    """
    max_order = as_whole(max_order, "max_order", 0, MAX_ORDER + 1)
    skip = max_order if skip is None else as_whole(skip, "skip", max_order)
    if criterion not in ("bic", "aic"):
        raise ValueError(f'criterion must be "bic" or "aic", not {criterion!r}')
    data, rows = encode(sequences, None, weights, **reading), []
    for order in range(max_order + 1):
        met = count_transitions(data, order, skip)
        totals, transitions = np.bincount(met.context, met.counts), float(met.counts.sum())
        is_supported = order == 0 or np.count_nonzero(totals == 1) <= _MOST_SEEN_ONCE * transitions
        rows.append((total_log(met.counts, met.shares), met.parameters, is_supported, len(totals)))
    likelihood, parameters, supported, contexts = map(np.array, zip(*rows, strict=True))
    penalties = {"aic": 2, "bic": math.log(transitions)}
    scores = {name: parameters * penalty - 2 * likelihood for name, penalty in penalties.items()}
    best = int(np.where(supported, scores[criterion], math.inf).argmin())
    if (least := int(scores[criterion].argmin())) != best:
        note(
            f"order {least} has the least {criterion.upper()}, but too many of its contexts occur once; {best} is "
            f"chosen"
        )
    every = contexts * (len(data.labels) - 1) * penalties[criterion] - 2 * likelihood
    if (cautious := int(every.argmin())) < best:
        note(
            f"order {best} wins only because transitions that never occur are not counted as parameters; counting "
            f"them gives order {cautious}. Unless they are impossible, compare the two on held-out data"
        )
    columns = {"log_likelihood": likelihood, "parameters": parameters, "supported": supported, **scores}
    return OrderSelection(
        order=best,
        transitions=int(transitions) if transitions.is_integer() else transitions,
        **{name: torch.from_numpy(values) for name, values in columns.items()},
    )
