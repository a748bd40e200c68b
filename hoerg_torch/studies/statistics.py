"""Summaries of bounded size that merge exactly, so that they do not depend on how rows were cut into chunks."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]

_DROPPED_BITS = 40  # Of float64's 52, which leaves buckets 2⁻¹² wide, relatively.
_SCALE = 1130  # Every float64 is a whole multiple of 2**-_SCALE.


def _no_integers() -> Array:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Histogram:
    """Counts for the integer keys that occurred, in increasing order of key."""

    keys: Array = field(default_factory=_no_integers)
    counts: Array = field(default_factory=_no_integers)

    @staticmethod
    def of(keys: Array) -> Histogram:
        ordered = np.sort(keys)
        firsts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
        return Histogram(ordered[firsts].astype(np.int64), np.diff(firsts, append=len(keys)).astype(np.int64))

    def __add__(self, other: Histogram) -> Histogram:
        if not (len(self.keys) and len(other.keys)):
            return self if len(self.keys) else other
        low, high = min(self.keys[0], other.keys[0]), max(self.keys[-1], other.keys[-1])
        if high - low <= 16 * (len(self.keys) + len(other.keys)):  # A table of the whole range is quicker than a sort.
            table = np.zeros(high - low + 1, np.int64)
            table[self.keys - low] = self.counts
            table[other.keys - low] += other.counts
            return Histogram((filled := np.flatnonzero(table > 0)) + low, table[filled])
        keys, counts = np.concatenate([self.keys, other.keys]), np.concatenate([self.counts, other.counts])
        order = keys.argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=low - 1))
        return Histogram(keys[order[firsts]], np.add.reduceat(counts[order], firsts))


@dataclass(frozen=True)
class Distribution:
    """The finite values of one column. The extremes are (value, index) and (−value, index), so `min` merges both."""

    histogram: Histogram = field(default_factory=Histogram)
    scaled_total: int = 0
    least: tuple[float, int] = (math.inf, -1)
    negated_most: tuple[float, int] = (math.inf, -1)

    @staticmethod
    def of(values: Array, start: int) -> Distribution:
        is_finite = np.isfinite(values)
        places = None if is_finite.all() else np.flatnonzero(is_finite)
        values = values if places is None else values[places]
        if not len(values):
            return Distribution()
        low, high = int(values.argmin()), int(values.argmax())
        first, second = (start + (place if places is None else int(places[place])) for place in (low, high))
        histogram = Histogram.of(_bucket(values))
        return Distribution(histogram, _exact_sum(values), (float(values[low]), first), (-float(values[high]), second))

    def __add__(self, other: Distribution) -> Distribution:
        extremes = min(self.least, other.least), min(self.negated_most, other.negated_most)
        return Distribution(self.histogram + other.histogram, self.scaled_total + other.scaled_total, *extremes)

    @property
    def count(self) -> int:
        return int(self.histogram.counts.sum())

    @property
    def mean(self) -> float:
        return float(Fraction(self.scaled_total, self.count << _SCALE))

    def quantile(self, share: float) -> float:
        """The least value with this share of the rows at or below it, rounded to 13 significant bits."""
        place = np.searchsorted(self.histogram.counts.cumsum(), math.ceil(Fraction(str(share)) * self.count))
        key = int(self.histogram.keys[place])
        value = math.copysign(np.array(abs(key) << _DROPPED_BITS, np.int64).view(np.float64).item(), key)
        return min(max(value, self.least[0]), -self.negated_most[0])


def _bucket(values: Array) -> Array:
    bits = np.abs(values, dtype=np.float64).view(np.int64)
    bits += 1 << _DROPPED_BITS - 1
    bits >>= _DROPPED_BITS
    keys = bits.astype(np.int32)
    return np.negative(keys, out=keys, where=values < 0)


def _exact_sum(values: Array) -> int:
    """Peel off the leading bits of all the values at one scale, so few that float64 adds 2²⁴ of them exactly."""
    rest, total = values.astype(np.float64), 0
    while len(rest) and (largest := max(rest.max(), -rest.min())):
        unit = max(math.frexp(largest)[1] - 28, -1074)
        whole = np.trunc(np.ldexp(rest, -unit))
        total += int(whole.sum()) << (_SCALE + unit)
        rest -= np.ldexp(whole, unit, out=whole)
        rest = rest[rest != 0]
    return total
