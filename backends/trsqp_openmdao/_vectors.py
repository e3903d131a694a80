"""The names and bounds of a driver's design variables and constraints, entry by entry."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

Metadata: TypeAlias = Mapping[str, Mapping[str, Any]]  # OpenMDAO's, for each name
Pair: TypeAlias = tuple[np.ndarray, np.ndarray]

UNBOUNDED = 1e20  # models written for SNOPT or IPOPT give this, or more, for "no bound"


def each_entry(metadata: Metadata, key: str, default: Any) -> np.ndarray:
    """One field of the metadata, as a flat vector."""
    parts = [
        np.broadcast_to(np.ravel(default if meta.get(key) is None else meta[key]), _size(meta))
        for meta in metadata.values()
    ]
    return np.concatenate([np.full(0, default), *parts])


def entry_names(metadata: Metadata) -> list[str]:
    """Such as `x[3]`, with the flat index in the model's variable."""
    names = []
    for name, meta in metadata.items():
        if meta["indices"] is not None:
            names += [f"{name}[{i}]" for i in meta["indices"].shaped_array()]
        else:
            names += [name] if _size(meta) == 1 else [f"{name}[{i}]" for i in range(_size(meta))]
    return names


def stated_bounds(metadata: Metadata) -> Pair:
    """In the driver's units, before `ref` or `scaler` apply."""
    equals = each_entry(metadata, "equals", np.nan)
    lower, upper = each_entry(metadata, "lower", -np.inf), each_entry(metadata, "upper", np.inf)
    lower = np.where(lower <= -UNBOUNDED, -np.inf, lower)
    upper = np.where(upper >= UNBOUNDED, np.inf, upper)
    return np.where(np.isnan(equals), lower, equals), np.where(np.isnan(equals), upper, equals)


def scaled_bounds(bounds: Pair, vector: Any, scale: Callable[[Any], object]) -> Pair:
    """By an autoscaler's method for this vector. A negative scaler exchanges the two sides."""

    def scaled(values: np.ndarray) -> np.ndarray:
        vector.set_data(values, driver_scaling=False)
        scale(vector)
        return vector.asarray().copy()

    lower, upper = map(scaled, bounds)
    is_reversed = scaled(np.full_like(lower, np.inf)) < 0
    return np.where(is_reversed, upper, lower), np.where(is_reversed, lower, upper)


def _size(meta: Mapping[str, Any]) -> int:
    return meta["global_size"] if meta["distributed"] else meta["size"]
