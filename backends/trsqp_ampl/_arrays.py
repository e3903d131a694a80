"""Index arithmetic for lists of unequal lengths, kept in flat arrays."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray
DENSE = 8  # possible keys for each key, up to which a table finds them faster than a sort


class Terms(NamedTuple):
    """A sparse matrix in coordinate form: sum number `target` has `coefficient` times `source`."""

    target: Array
    source: Array
    coefficient: Array

    def at(self, places: Array | slice) -> "Terms":
        return Terms(self.target[places], self.source[places], self.coefficient[places])

    def joined(self, other: "Terms") -> "Terms":
        return Terms(*map(np.concatenate, zip(self, other, strict=True)))


def ranges(starts: Array, lengths: Array) -> Array:
    """The ranges of these starts and lengths, one after the other."""
    shifts = (starts + lengths - lengths.cumsum()).repeat(lengths)
    return shifts + np.arange(shifts.size)


def stable_order(keys: Array) -> Array:
    """For keys that are not negative. NumPy sorts those of 16 bits in linear time."""
    return keys.astype(np.min_scalar_type(keys.max(initial=0))).argsort(kind="stable")


def by_stage(stages: Array, count: int) -> list[Array]:
    """The places of the entries in each stage."""
    order, ends = stable_order(stages), np.bincount(stages, minlength=count).cumsum().tolist()
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def distinct(keys: Array, limit: int) -> tuple[Array, Array]:
    """`np.unique` with the inverse, for keys below `limit` that are dense or mostly in order."""
    if limit <= DENSE * keys.size:
        is_met, places = np.zeros(limit, bool), np.empty(limit, np.intp)
        is_met[keys] = True
        found = is_met.nonzero()[0]
        places[found] = np.arange(found.size)
        return found, places[keys]
    order = keys.argsort(kind="stable")
    ordered, is_new, places = keys[order], np.ones(keys.size, bool), np.empty_like(order)
    np.not_equal(ordered[1:], ordered[:-1], out=is_new[1:])
    places[order] = is_new.cumsum() - 1
    return ordered[is_new], places
