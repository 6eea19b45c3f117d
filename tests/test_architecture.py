"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import xr_wenkf as wk

PACKAGE = Path(wk.__file__).parent
# From the bottom up. Names in one layer do not import each other.
LAYERS = [
    {"version", "aliases"},
    {"checks", "containers", "progress", "spelling", "warning"},
    {"numerics", "models"},
    {"metadata"},
    {"grids"},
    {"execution"},
    {"observations", "laws"},
    {"calibration", "io"},
    {"filters"},
    {"letkf"},
    {"covariance", "alignment"},
    {"analysis"},
    {"calls"},
    {"cycling", "diagnostics"},
    {"accessor", "cli"},
    {"__init__", "__main__"},
]
KERNEL_LAYERS = ["geometry", "wavelets", "statistics"]
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Every module that a file imports: at the top, late, or only for its types."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in inner)


IMPORTS = {module: set(imported_by(path)) for module, path in FILES.items()}
OWN = {
    module: {
        name if name in FILES else f"{name}.__init__"
        for name in names
        if name.split(".")[0] == "xr_wenkf"
    }
    for module, names in IMPORTS.items()
}
PAIRS = [(one.split(".")[1:], other.split(".")[1:]) for one in OWN for other in OWN[one]]


def test_imports_point_downward():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    assert PAIRS
    assert [(a, b) for a, b in PAIRS if a[0] != b[0] and height[b[0]] >= height[a[0]]] == []


def test_imports_point_downward_among_the_kernels():
    height = {name: number for number, name in enumerate(KERNEL_LAYERS, 1)}
    pairs = [(a, b) for a, b in PAIRS if a[0] == b[0] == "numerics"]
    assert [(a, b) for a, b in pairs if height.get(b[1], 0) > height.get(a[1], 0)] == []


def test_there_is_no_import_cycle():
    assert set(graphlib.TopologicalSorter(OWN).static_order()) == set(FILES)


@pytest.mark.parametrize(
    ("folders", "libraries"),
    [
        (r"numerics|\w+\.kernels", "xarray"),
        (r"(?!execution|io\.|cli\.)", "dask|distributed"),
        ("execution", r"xr_wenkf\.numerics\.(statistics|wavelets)"),
    ],
)
def test_a_folder_keeps_to_its_subject(folders, libraries):
    modules = [module for module in IMPORTS if re.match(rf"xr_wenkf\.{folders}", module)]
    assert modules
    assert [(m, name) for m in modules for name in IMPORTS[m] if re.match(libraries, name)] == []


def test_libraries_are_reached_through_documented_names():
    """The one from `core` is in xarray's API reference, for those who add a backend."""
    inner = (
        r"from (numba\.core|xarray\.)\S* import .*|import (numba|xarray)\.\S+|.*llvmlite.*binding"
    )
    lines = {
        line.strip() for path in FILES.values() for line in path.read_text("utf-8").split("\n")
    }
    assert set(filter(re.compile(inner).fullmatch, lines)) == {"from xarray.core import indexing"}
    assert not {"gc", "ctypes"} & set().union(*IMPORTS.values())


def test_importing_loads_nothing_heavy():
    code = "import sys, xarray; a = set(sys.modules); import xr_wenkf; print(*set(sys.modules) - a)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"numba", "scipy", "dask", "pywt", "pint", "cf_xarray", "matplotlib", "netCDF4"}
    assert not heavy & {name.split(".")[0] for name in loaded}


def test_every_public_name_resolves():
    assert [getattr(wk, name).__name__ for name in wk.__all__] == wk.__all__
