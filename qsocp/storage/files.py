"""The file: a zip archive of one JSON manifest and the arrays that it refers to."""

import json
import math
import os
import shutil
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

import qsocp
from qsocp.additive.quantities import UnsafeFormula
from qsocp.linalg import memory
from qsocp.model.checks import as_positive
from qsocp.storage.codec import Decoder, Encoder
from qsocp.storage.schema import ESTIMATORS, FORMAT, VERSION

_MANIFEST = "manifest.json"
_ARRAY_COPIES, _JSON_GROWTH = 2, 10  # a solution copies its arrays, and parsed text takes more than its bytes


def save(estimator: BaseEstimator, path: str | os.PathLike) -> None:
    """Write a fitted estimator, with its options, its solution and its table of scores.

    The file holds only JSON and numeric arrays. It appears whole or not at all: a failure leaves an
    earlier file at `path` as it was.

    Args:
        estimator: One of the three quantile regressors, fitted, or `ConformalIntervals` around one. A formula
            may use only columns and the functions that the manual lists.
        path: Where to write. No suffix is added; ".qsocp" is the custom.
    """
    if type(estimator) not in ESTIMATORS.values():
        raise TypeError(
            f"save(estimator, path) takes a {' or a '.join(ESTIMATORS)}, got {type(estimator).__name__}"
        )
    check_is_fitted(estimator)
    encoder = Encoder()
    manifest = {"format": FORMAT, "version": VERSION, "written_by": qsocp.__version__}
    manifest |= encoder.estimator(estimator)
    _write_atomically(Path(path).resolve(), manifest, encoder.arrays)


def _write_atomically(target: Path, manifest: dict, arrays: list[np.ndarray]) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: there is no folder {target.parent}")
    temporary = target.with_name(f".{uuid4().hex}.partial")
    try:
        with open(temporary, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike, *, memory_limit: float | None = None) -> Any:
    """Read an estimator that `save` wrote. No code in the file is run.

    Args:
        path: The file.
        memory_limit: The most bytes that it may take once unpacked; by default, what is free.

    Raises:
        ValueError: The file is damaged, is not one of ours, has a newer format than this release reads,
            or would need more memory than the limit.
    """
    limit = memory.available_memory() if memory_limit is None else as_positive(memory_limit, "memory_limit")
    with open(path, "rb") as file:
        # Damage surfaces from zipfile, zlib, json and numpy as almost any type of exception.
        try:
            return _restore(zipfile.ZipFile(file), limit)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except UnsafeFormula as error:
            raise ValueError(f"{path} is refused: {error}") from None
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"{path} is damaged, or was not written by qsocp.save ({error!r})") from error


class _Refusal(Exception):
    """The file may be sound, but is not to be opened here."""


class _Budget:
    """The bytes that a file has asked for so far."""

    def __init__(self, limit: float):
        self._limit = limit
        self._needed = 0.0

    def reserve(self, size: float) -> None:
        self._needed += max(size, 0)
        if self._needed > self._limit:
            raise _Refusal(
                f"would need about {self._needed / 1e9:.3g} GB of memory once unpacked, and the limit is "
                f"{self._limit / 1e9:.3g} GB. Pass a larger memory_limit (in bytes, or float('inf')) to try "
                "anyway"
            )


def _restore(archive: zipfile.ZipFile, limit: float) -> BaseEstimator:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    text_size = sizes.pop(_MANIFEST)
    budget = _Budget(limit)
    budget.reserve(_ARRAY_COPIES * sum(sizes.values()) + _JSON_GROWTH * text_size)
    with archive.open(_MANIFEST) as member:
        manifest = json.loads(member.read(text_size))  # no more than was counted, whatever it unpacks to
    if manifest["format"] != FORMAT or not manifest["version"] >= 1:
        raise ValueError(f"its format is {manifest['format']!r}, version {manifest['version']}")
    if manifest["version"] > VERSION:
        raise _Refusal(
            f"has format version {manifest['version']}, from the newer qsocp {manifest.get('written_by')}; "
            f"this one reads up to version {VERSION}. Upgrade qsocp to load it"
        )
    decoder = Decoder(partial(_read_array, archive, sizes), manifest["version"], budget.reserve)
    return decoder.estimator(manifest)


def _read_array(archive: zipfile.ZipFile, unread: dict[str, int], number: int) -> np.ndarray:
    """Each array is read once, and only if its header claims the size that was counted."""
    name = f"{number}.npy"
    with archive.open(name) as member:
        if _claimed_size(member) != unread.pop(name):
            raise ValueError(f"{name} does not have the size that its header claims")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)  # zipfile tests the checksum at the end


def _claimed_size(member: IO[bytes]) -> int:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(member)
    return member.tell() + math.prod(shape) * dtype.itemsize
