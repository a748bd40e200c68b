"""Turns ragged sequences of any labels into arrays of state numbers."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hoerg_torch.notes import note


class Encoded(NamedTuple):
    """All the sequences end to end, with each state's position within its own."""

    states: Any
    positions: Any
    labels: list[Hashable]

    def ending(self, length: int) -> Any:
        """The places where a run of this many states of one sequence ends."""
        places = np.flatnonzero(self.positions >= length - 1)
        if not len(places):
            raise ValueError(f"there are no transitions: this process needs a sequence of at least {length} states")
        return places


def _as_lists(sequences: Any) -> list[list[Any]]:
    if isinstance(sequences, os.PathLike) or (
        isinstance(sequences, str) and "." in sequences and os.path.isfile(sequences)
    ):
        raise ValueError("sequences is a path; read it with ho.load_sequences first")
    if isinstance(sequences, Mapping):
        sequences = list(sequences.values())
    elif hasattr(sequences, "columns") and hasattr(
        sequences, "to_numpy"
    ):  # Iterating would give a data frame's headings.
        sequences = sequences.to_numpy()
    if isinstance(sequences, (Tensor, np.ndarray)) and sequences.ndim > 1:
        return sequences.reshape(-1, sequences.shape[-1]).tolist() if sequences.shape[-1] else []
    if not isinstance(sequences, Iterable):
        raise ValueError(f"sequences must be a list of sequences of labels, not {type(sequences).__name__}")
    items = [sequences] if isinstance(sequences, str) else [_unwrapped(item) for item in _unwrapped(sequences)]
    if all(not isinstance(item, Iterable) or (isinstance(item, str) and len(item) == 1) for item in items):
        return [items]
    if not all(isinstance(item, Iterable) for item in items):
        raise ValueError("sequences must be a list of sequences of labels, but it mixes labels and sequences")
    if all(isinstance(item, str) for item in items):
        if any(len(item.split()) > 1 for item in items):
            return [item.split() for item in items]
        if len(set(items)) < len(items):
            note("each string is read as a sequence of characters; for one sequence of words, pass [words]")
    return [[_unwrapped(label) for label in item] if _has_arrays(item) else list(item) for item in items]


def _unwrapped(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _has_arrays(item: Any) -> bool:
    return not isinstance(item, Sequence) or (len(item) > 0 and hasattr(item[0], "tolist"))


def encode(sequences: Any, labels: Iterable[Hashable] | None) -> Encoded:
    """Without `labels`, the states are those that occur: sorted if they can be, or else as they first appear."""
    lists = _as_lists(sequences)
    flat = [label for sequence in lists for label in sequence]
    try:
        known = list(dict.fromkeys(flat)) if labels is None else list(_unwrapped(labels))
        number = dict.fromkeys(known, 0)
    except TypeError as error:
        raise ValueError(f"a label must be hashable, like a number or a string ({error})") from None
    if len(number) < len(known) or any(isinstance(label, float) and label != label for label in known):
        raise ValueError("labels must be distinct, and none may be NaN")
    if labels is None:
        with contextlib.suppress(TypeError):
            known = sorted(known)
    number = {label: place for place, label in enumerate(known)}
    try:
        states = np.fromiter(map(number.__getitem__, flat), np.int64, len(flat))
    except KeyError as error:
        raise ValueError(f"the label {error.args[0]!r} is not one of the {len(known)} states of the model") from None
    lengths = np.array([len(sequence) for sequence in lists], np.int64)
    return Encoded(states, np.arange(len(flat)) - (lengths.cumsum() - lengths).repeat(lengths), known)
