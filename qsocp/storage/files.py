"""The file: a zip archive of one JSON manifest and the arrays that it refers to."""

import io
import json
import os
import shutil
import zipfile
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from sklearn.utils.validation import check_is_fitted

import qsocp
from qsocp.estimators import FunctionalQuantileRegressor, PenalizedQuantileRegressor
from qsocp.storage.codec import Decoder, Encoder

FORMAT, VERSION = "qsocp-estimator", 2
_MANIFEST = "manifest.json"
_ESTIMATORS = {kind.__name__: kind for kind in (PenalizedQuantileRegressor, FunctionalQuantileRegressor)}


def save(estimator: Any, path: str | os.PathLike) -> None:
    """Write a fitted estimator, with its options, its solution and its table of scores.

    The file holds only JSON and numeric arrays. It appears whole or not at all: a failure leaves an
    earlier file at `path` as it was.

    Args:
        estimator: A fitted `PenalizedQuantileRegressor` or `FunctionalQuantileRegressor`.
        path: Where to write. No suffix is added; ".qsocp" is the custom.
    """
    if type(estimator) not in _ESTIMATORS.values():
        raise TypeError(
            f"save(estimator, path) takes a {' or a '.join(_ESTIMATORS)}, got {type(estimator).__name__}"
        )
    check_is_fitted(estimator)
    encoder, options = Encoder(), {}
    for name, value in estimator.get_params(deep=False).items():
        try:
            options[name] = encoder.encode(value)
        except TypeError as error:
            raise TypeError(
                f"the option {name}: {error}. Change it with set_params, which keeps the fit"
            ) from None
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": qsocp.__version__,
        "estimator": type(estimator).__name__,
        "options": options,
        "fit": encoder.encode(estimator._fitted),
    }
    _write_atomically(Path(path).resolve(), manifest, encoder.arrays)


def _write_atomically(target: Path, manifest: dict, arrays: list[np.ndarray]) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: there is no folder {target.parent}")
    partial = target.with_name(f".{uuid4().hex}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike) -> Any:
    """Read an estimator that `save` wrote. No code in the file is run.

    Raises:
        ValueError: The file is damaged, is not one of ours, or has a newer format than this release reads.
    """
    content = io.BytesIO(Path(path).read_bytes())
    # Damage surfaces from zipfile, zlib, json and numpy as almost any type of exception.
    try:
        archive = zipfile.ZipFile(content)
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != FORMAT or not manifest["version"] >= 1:
            raise ValueError(f"its format is {manifest['format']!r}, version {manifest['version']}")
        if manifest["version"] <= VERSION:
            return _restore(manifest, archive)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged, or was not written by qsocp.save ({error!r})") from error
    raise ValueError(
        f"{path} has format version {manifest['version']}, from the newer qsocp "
        f"{manifest.get('written_by')}; this one reads up to version {VERSION}. Upgrade qsocp to load it"
    )


def _restore(manifest: dict, archive: zipfile.ZipFile) -> Any:
    # Reading a member whole makes zipfile test its checksum.
    decoder = Decoder(lambda number: np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False))
    options = {name: decoder.decode(value) for name, value in manifest["options"].items()}
    return _ESTIMATORS[manifest["estimator"]](**options)._publish(decoder.decode(manifest["fit"]))
