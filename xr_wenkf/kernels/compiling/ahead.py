"""On a first run, let the idle cores compile the kernels that the job will need last.

`usual.json` lists the kernels of the usual jobs in their order, with the kinds of their arguments.
`python -m benchmarks.kernels` writes it. A wrong entry costs time, and changes no result.
"""

import contextlib
import importlib
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from xr_wenkf import progress
from xr_wenkf.kernels.compiled import fetch_code
from xr_wenkf.kernels.compiling import cache
from xr_wenkf.kernels.compiling.frames import ARRAY, SCALAR, Kind
from xr_wenkf.kernels.threads import thread_count

USUAL = Path(__file__).with_name("usual.json")
_PACKAGE = "xr_wenkf.kernels."
_MOST_HELPERS = 3  # each holds a few hundred megabytes, and the longest kernel sets the time
# A helper takes this very copy of the package, without its `__init__`, which would import xarray.
_HELPER = f"""
import sys, types
sys.modules["xr_wenkf"] = package = types.ModuleType("xr_wenkf")
package.__path__ = [sys.argv[1]]
from {__name__} import compile_share
compile_share(sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
"""


def name_job(has_levels: bool, is_double: bool) -> str:
    """The key of a job's kernels in `usual.json`."""
    return f"{'levels' if has_levels else 'plane'} in {'float64' if is_double else 'float32'}"


@contextlib.contextmanager
def compile_ahead(has_levels: bool, is_double: bool) -> Iterator[None]:
    """If the cache is empty, other processes fill it until this block ends."""
    count = min(thread_count() - 1, _MOST_HELPERS)
    words = [sys.executable, "-P", "-c", _HELPER, str(Path(__file__).parents[2])]
    environment = os.environ | {progress.SWITCH: "0", "OPENBLAS_NUM_THREADS": "1"}
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with contextlib.ExitStack() as helpers:
        for share in range(count if count and cache.is_empty() else 0):
            job = [name_job(has_levels, is_double), str(share), str(count)]
            with contextlib.suppress(OSError):  # the job then compiles all by itself
                helper = helpers.enter_context(
                    subprocess.Popen(words + job, env=environment, **silent)
                )
                helpers.callback(helper.kill)
        yield


def compile_share(job: str, share: int, shares: int) -> None:
    """Compile every `shares`-th kernel of a `job` into the cache, from its last to its first."""
    for name, *kinds in json.loads(USUAL.read_text("utf-8"))[job][::-1][share::shares]:
        fetch_code(_find(name).__wrapped__, tuple(map(_read_kind, kinds)))


def write_name(thing: Any) -> str:
    """The name of a kernel or of a class of its arguments, for `usual.json`."""
    return f"{thing.__module__}.{thing.__name__}".removeprefix(_PACKAGE)


def write_kind(kind: Kind) -> Any:
    """A kind for `usual.json`: "f4" is a scalar, "f4 2 C" an array, and a list a tuple."""
    if kind[0] == SCALAR:
        return kind[1].str[1:]
    if kind[0] == ARRAY:
        return f"{kind[1].str[1:]} {kind[2]} {'C' if kind[3] else 'A'}"
    return [write_name(kind[0]), *map(write_kind, kind[1])]


def _read_kind(written: Any) -> Kind:
    if isinstance(written, list):
        return _find(written[0]), tuple(map(_read_kind, written[1:]))
    dtype, *array = written.split()
    return (
        (ARRAY, np.dtype(dtype), int(array[0]), array[1] == "C")
        if array
        else (SCALAR, np.dtype(dtype))
    )


def _find(name: str) -> Any:
    module, _, last = name.rpartition(".")
    return getattr(
        importlib.import_module(module if module == "builtins" else _PACKAGE + module), last
    )
