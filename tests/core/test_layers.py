"""Imports point down the layers only."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import qsocp

LAYERS = [  # lowest first; any other part of the package is at the top, with the estimators
    {"errors", "numerics"},
    {"model"},
    {"linalg"},
    {"certify", "standard", "cvxpy_export"},
    {"cone", "polish"},
    {"solvers"},
    {"pipeline"},
    {"data"},
    {"problem", "recipes", "verify"},
    {"functional", "prior"},
    {"selection"},
]
PACKAGE = Path(qsocp.__file__).parent
FILES = sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"})


def layer(module):
    part = [*module.split("."), ""][1]
    return next((rank for rank, names in enumerate(LAYERS) if part in names), len(LAYERS))


def imports(source, package):
    """Every absolute name that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def scan():
    for file in FILES:
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        for name in imports(file.read_text(encoding="utf-8"), ".".join(parts[:-1])):
            yield ".".join(parts), name


EDGES = list(scan())


def test_the_scan_finds_every_kind_of_import():
    source = "import a.b\ndef f():\n    from ..problem import Problem\n    from qsocp import solvers"
    assert set(imports(source, "qsocp.model")) == {"a.b", "qsocp.problem.Problem", "qsocp.solvers"}
    assert ("qsocp.problem", "qsocp.errors.ModelError") in EDGES


def test_no_import_points_up():
    inside = [(module, name) for module, name in EDGES if name.split(".")[0] == "qsocp"]
    assert [(module, name) for module, name in inside if layer(name) > layer(module)] == []


@pytest.mark.parametrize(
    ("importer", "forbidden"),
    [
        ("qsocp", ("problems", "tests")),
        ("qsocp.cvxpy_export", ("qsocp.standard",)),
        ("qsocp.data", ("qsocp.solvers", "qsocp.cone", "qsocp.standard", "qsocp.pipeline")),
        ("qsocp.prior", ("qsocp.solvers", "qsocp.standard", "qsocp.problem")),
        ("qsocp.functional", ("qsocp.solvers", "qsocp.cone", "qsocp.standard", "qsocp.problem")),
        (
            "qsocp.solvers.admm",
            ("qsocp.cone", "qsocp.solvers.conic", "qsocp.solvers.back_ends", "qsocp.solvers.ipm", "cvxpy"),
        ),
        ("qsocp.solvers", ("qsocp.certify", "qsocp.polish")),
        ("qsocp.standard", ("qsocp.certify",)),
        ("qsocp.polish", ("qsocp.certify", "qsocp.cone")),
    ],
)
def test_parts_that_must_stay_apart_do(importer, forbidden):
    assert [edge for edge in EDGES if edge[0].startswith(importer) and edge[1].startswith(forbidden)] == []


def test_the_certificate_imports_nothing_but_the_model():
    inside = [(module, name) for module, name in EDGES if name.startswith("qsocp.")]
    used = {name.split(".")[1] for module, name in inside if module.startswith("qsocp.certify")}
    assert used == {"certify", "model"}


def test_only_the_door_for_data_knows_other_libraries_of_tables():
    foreign = {module for module, name in EDGES if name.split(".")[0] in ("narwhals", "polars", "pyarrow")}
    assert foreign == {"qsocp.data.frames"}


def test_what_an_estimator_is_built_from_never_imports_it():
    faces = {"base", "penalized", "functional", "conformal", "stability", "wrapped", "__init__"}
    parts = {module for module, _ in EDGES if module.startswith("qsocp.estimators.")}
    parts -= {f"qsocp.estimators.{face}" for face in faces}
    banned = ("sklearn.base", *(f"qsocp.estimators.{face}." for face in faces))
    assert [edge for edge in EDGES if edge[0] in parts and edge[1].startswith(banned)] == []


def test_the_scripts_use_the_public_api_alone():
    public = {"qsocp", *(f"qsocp.{name}" for name in qsocp.__all__)}
    public |= {f"qsocp.datasets.{name}" for name in qsocp.datasets.__all__}
    files = (PACKAGE.parent / "problems").rglob("*.py")
    used = {name for file in files for name in imports(file.read_text(encoding="utf-8"), "problems")}
    assert {name for name in used if name.split(".")[0] == "qsocp"} - public == set()
