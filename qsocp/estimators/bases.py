"""The options `basis`, `wavelet` and `level`, read into a basis for each curve."""

from collections.abc import Hashable, Mapping
from typing import Any

from qsocp.estimators.matrices import Rows
from qsocp.estimators.options import Options
from qsocp.functional import Basis, FunctionalData, WaveletBasis
from qsocp.functional.bases import CurveBasis, MatrixBasis, PrincipalComponents, Wavelets

Choice = Wavelets | Basis


def read_bases(options: Options, names: list[Hashable]) -> dict[Hashable, Choice]:
    """The kind of basis of each curve. One that a mapping leaves out gets what "auto" means."""
    given = options["basis"]
    by_name = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    if unknown := [name for name in by_name if name not in names]:
        raise ValueError(f"basis names {unknown[0]!r}, which is not among the curves {names}")
    periodic = Wavelets(options["wavelet"], options["level"])
    named: dict[object, Choice] = {
        "interval": Wavelets("interval", None),
        "periodic": periodic,
        "fpca": PrincipalComponents(),
    }
    named["auto"] = named[options.auto["basis"]]
    choices = {name: _choice(by_name.get(name, "auto"), named) for name in names}
    if not any(choice is periodic for choice in choices.values()):
        options.refuse_unused(["wavelet", "level"], "unless a curve has the periodic basis")
    return choices


def _choice(given: Any, named: Mapping[object, Choice]) -> Choice:
    if isinstance(given, str) and given in named:
        return named[given]
    if isinstance(given, WaveletBasis):
        return Wavelets(given.wavelet, given.level)
    if isinstance(given, Basis) and not isinstance(given, type):
        return given
    raise ValueError(
        f"basis must be {', '.join(map(repr, named))}, a WaveletBasis, an object with a method "
        f"functions(grid, curves), or a mapping from curves to those; got {given!r:.80}"
    )


def make_basis(choice: Choice, data: FunctionalData, name: Hashable, rows: Rows) -> CurveBasis:
    """That curve's basis, which may learn from those rows alone."""
    values = data.curves[name]
    grid = data.grids[name]
    try:
        if isinstance(choice, Wavelets):
            return choice.on(values.shape[1:], grid)
        return MatrixBasis.of(choice, grid, values[rows])
    except ValueError as error:
        raise ValueError(f"curve {name!r}: {error}") from error
