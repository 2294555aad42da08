"""A folder of finished units, from which a run resumes."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

import qsocp as qs
from problems.simulation.design import Settings, Unit
from problems.simulation.fitting import run_unit
from problems.tables import write_text

Record = dict[str, Any]


class ResumeError(ValueError):
    """The folder holds results that this run must not be mixed with."""


class Store:
    """One small JSON file a unit, each written whole or not at all, under one set of settings."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        self.settings = settings
        wanted = asdict(settings) | {"qsocp": qs.__version__}
        path = folder / "settings.json"
        if not path.exists():
            if (folder / "units").exists():
                raise ResumeError(f"{folder} holds results but no {path.name}; choose another --output")
            write_text(path, json.dumps(wanted, indent=2) + "\n")
        saved = _read_json(path)
        if saved is None:
            raise ResumeError(f"{path} is damaged; choose another --output")
        changes = [f"{k} = {saved.get(k)!r}, not {v!r}" for k, v in wanted.items() if saved.get(k) != v]
        if changes:
            raise ResumeError(
                f"{folder} was started with {'; '.join(changes)}. Use those settings, or another --output"
            )

    def load(self, unit: Unit) -> Record | None:
        """The unit's record; None if it is not there, or was cut short by a power failure."""
        return _read_json(self._path(unit))

    def complete(self, units: Sequence[Unit]) -> int:
        """Run the units that are not saved yet on joblib's active backend, and return their number.

        This process does the saving, so workers need no shared disk.
        """
        pending = [unit for unit in units if self.load(unit) is None]
        run = Parallel(return_as="generator_unordered", batch_size=1)
        with closing(run(delayed(run_unit)(self.settings, unit) for unit in pending)) as records:
            done = len(units) - len(pending)
            for record in tqdm(records, total=len(units), initial=done, unit="fit", disable=None):
                write_text(self._path(Unit(*(record[name] for name in Unit._fields))), json.dumps(record))
        return len(pending)

    def _path(self, unit: Unit) -> Path:
        cell = f"snr{unit.snr}-n{unit.n}-{unit.noise}"
        return self.folder / "units" / cell / f"{unit.method}-{unit.repetition:03d}.json"


def _read_json(path: Path) -> Record | None:
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return content if isinstance(content, dict) else None
