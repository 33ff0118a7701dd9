"""The results folder: a JSON index, and one NPZ file for each batch of seeds.

A batch counts once the index lists it, and the index is written after the batch. Since both are
replaced atomically, an interruption at any moment leaves a folder that loads and resumes.
"""

import contextlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxminimax.experiments._checks import ExperimentError

FORMAT = 1
INDEX = "results.json"
_OWN_FILE = re.compile(r"run-\d+-\d+\.npz|summary\.png|convergence\.png")
_UNFINISHED = ".jaxminimax-*.tmp"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is completely written."""
    temporary = path.with_name(_UNFINISHED.replace("*", str(os.getpid())))
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_index(folder: Path, index: dict[str, Any]) -> None:
    with replacing(folder / INDEX) as file:
        file.write(json.dumps(index, indent=2, allow_nan=False).encode() + b"\n")


def read_index(folder: Path) -> dict[str, Any]:
    path = folder / INDEX
    try:
        index = json.loads(path.read_bytes())
    except OSError as error:
        raise ExperimentError(f"cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
        raise ExperimentError(f"{path} is not valid JSON: {error}.") from None
    if not isinstance(index, dict) or index.get("kind") != "jaxminimax results":
        raise ExperimentError(f"{path} was not written by jaxminimax.")
    if index.get("format") != FORMAT:
        raise ExperimentError(
            f"{path} has format {index.get('format')}, but this release reads up to {FORMAT}. "
            "Upgrade jaxminimax."
        )
    return index


def write_batch(folder: Path, run: int, batch: int, arrays: dict[str, np.ndarray]) -> str:
    """Store the arrays, and return the file's name."""
    name = f"run-{run:03}-{batch:03}.npz"
    with replacing(folder / name) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)
    return name


def read_batch(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ExperimentError(
            f"{path} is missing or damaged ({type(error).__name__}). Run its config again to "
            "restore it."
        ) from error


def is_intact(path: Path) -> bool:
    try:
        read_batch(path)
    except ExperimentError:
        return False
    return True


def is_occupied(folder: Path) -> bool:
    """Whether the folder holds more than hidden files, such as an interrupted write leaves."""
    return folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())


def start_afresh(folder: Path, index: dict[str, Any]) -> None:
    """Begin new results. Files that an experiment does not write are left alone."""
    folder.mkdir(parents=True, exist_ok=True)
    write_index(folder, index)
    for path in folder.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            path.unlink()
