import ast
import subprocess
import sys
from pathlib import Path

import xr_wenkf as wk

LAYERS = [
    "version",
    "aliases",
    "checks",
    "progress",
    "containers",
    "kernels",
    "models",
    "metadata",
    "grids",
    "observations",
    "covariance",
]
LAYERS += [
    "execution",
    "analysis",
    "calls",
    "cycling",
    "diagnostics",
    "io",
    "cli",
    "accessor",
    "__main__",
    "__init__",
]


def test_imports_point_downward():
    package, upward = Path(wk.__file__).parent, []
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            module = node.module if isinstance(node, ast.ImportFrom) else ""
            if module.startswith("xr_wenkf.") and LAYERS.index(module.split(".")[1]) > LAYERS.index(
                own
            ):
                upward.append((path.name, module))
            if own == "kernels" and module.startswith(("xarray", "dask")):
                upward.append((path.name, module))
    assert upward == []


def test_importing_loads_nothing_heavy():
    code = "import sys, xarray; a = set(sys.modules); import xr_wenkf; print(*set(sys.modules) - a)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = {"numba", "scipy", "dask", "pywt", "pint", "cf_xarray", "matplotlib", "netCDF4"}
    assert not heavy & {name.split(".")[0] for name in loaded}


def test_every_public_name_resolves():
    assert [getattr(wk, name).__name__ for name in wk.__all__] == wk.__all__
