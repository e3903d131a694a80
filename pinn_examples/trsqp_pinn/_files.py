"""Versioned files that are written whole or not at all."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

VERSION = 3  # 2 had no scales, and 1 neither sine layers nor relaxed constraints


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` when the block succeeds."""
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps({"version": VERSION, **content}, indent=2) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        return _current(path, json.loads(path.read_bytes()))
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged, or was not written by trsqp-pinn") from error


def write_arrays(
    path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"version": VERSION, "kind": kind, **header})
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=text, **arrays)


def read_arrays(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is damaged, or is not a trsqp-pinn {kind}")
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file))
        header = json.loads(str(arrays.pop("header")))
    except (zipfile.BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
        raise foreign from error
    if not isinstance(header, dict) or header.pop("kind", None) != kind:
        raise foreign
    return _current(path, header), arrays


def _current(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    if content["version"] > VERSION:
        raise ValueError(f"{path} has format {content['version']}; upgrade trsqp to read it")
    return {key: value for key, value in content.items() if key != "version"}
