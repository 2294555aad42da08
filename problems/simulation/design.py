"""The design of the study: its conventions, its units of work, and their data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from qsocp.datasets import NOISES, Simulation, make_simulation

SIZES = (200, 400)
SNRS = (1, 5, 10)
PAPER_PENALTIES = {"qSGL": "sparse_group_lasso", "qL": "lasso", "qGL": "group_lasso"}
METHODS = (*PAPER_PENALTIES, "default")

# The noise in the paper's tables is a quarter of that in its text, as if the mean of the signal
# were taken over the four active curves' terms and not over their sum.
SNR_FACTORS = {"tables": 4, "text": 1}

_TEST_SAMPLES = 10


@dataclass(frozen=True)
class Settings:
    """Everything that changes the result of a unit. One folder of results has one Settings."""

    seed: int = 0
    quantiles: int = 1
    noise_level: str = "tables"
    curve_range: str = "sample"
    level: int = 5
    n_points: int = 256
    n_lambdas: int = 30


class Unit(NamedTuple):
    """One tuned fit: what is computed by one task and saved in one file."""

    repetition: int
    n: int
    snr: int
    noise: str
    method: str


def list_units(
    repetitions: int, sizes: Sequence[int], snrs: Sequence[int], noises: Sequence[str], methods: Sequence[str]
) -> list[Unit]:
    """Repetition by repetition, so that a run that is cut short is still balanced."""
    units = product(range(repetitions), sizes, snrs, noises, methods)
    return [Unit(*unit) for unit in dict.fromkeys(units)]


def draw_samples(settings: Settings, unit: Unit) -> list[Simulation]:
    """The training sample, the tuning sample, and ten samples that make up the test set.

    All have n rows: ranges and standardized errors depend on a sample's size, and so all twelve
    have one law. Cells with the same n and repetition share their curves, and methods their data.
    """
    clean = _draw_predictors(settings, unit.n, unit.repetition)
    rng = np.random.default_rng([settings.seed, unit.n, unit.repetition, unit.snr, NOISES.index(unit.noise)])
    snr = unit.snr * SNR_FACTORS[settings.noise_level]
    return [sample.with_noise(unit.noise, snr=snr, random_state=rng) for sample in clean]


@lru_cache(maxsize=1)  # consecutive units share these, and drawing them costs as much as a fit
def _draw_predictors(settings: Settings, n: int, repetition: int) -> list[Simulation]:
    rng = np.random.default_rng([settings.seed, n, repetition])
    return [
        make_simulation(
            n,
            curve_range=settings.curve_range,
            n_points=settings.n_points,
            level=settings.level,
            random_state=rng,
        )
        for _ in range(2 + _TEST_SAMPLES)
    ]
