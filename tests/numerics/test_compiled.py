import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.experimental import jitclass

import xr_wenkf
from xr_wenkf.numerics.geometry.taper import gaspari_cohn

TAPER = """
from xr_wenkf.numerics.wavelets.smoothing import gaspari_cohn
print(gaspari_cohn([0.5])[0])
gaspari_cohn([0.25])
"""


class Install:
    """A copy of the package, whose processes have their own home and NUMBA_CACHE_DIR."""

    def __init__(self, folder):
        self.package = folder / "xr_wenkf"
        source = Path(xr_wenkf.__file__).parent
        shutil.copytree(source, self.package, ignore=shutil.ignore_patterns("__pycache__"))
        self.caches = {
            "chosen": folder / "chosen",
            "package": self.package / "numerics/geometry/__pycache__",
            "home": folder / "home",
        }

    def start(self):
        environment = os.environ | {
            "NUMBA_CACHE_DIR": str(self.caches["chosen"]),
            "HOME": str(self.caches["home"]),
            "XDG_CACHE_HOME": str(self.caches["home"]),
        }
        return subprocess.Popen(
            [sys.executable, "-c", TAPER],
            cwd=self.package.parent,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )


@pytest.fixture
def install(tmp_path, with_progress):
    return Install(tmp_path)


def count_notices(process):
    """How often a process said that it compiles. Its taper must be right."""
    output, messages = process.communicate()
    assert process.returncode == 0, messages
    assert float(output) == pytest.approx(5 / 24)
    return messages.count("compiling")


def test_only_a_run_that_compiles_says_so(install):
    assert count_notices(install.start()) == 1
    assert count_notices(install.start()) == 0


def test_an_upgrade_of_another_file_than_the_kernels_own_compiles_it_again(install):
    count_notices(install.start())
    with (install.package / "numerics/dense.py").open("a") as source:
        source.write("# A later release.\n")
    assert count_notices(install.start()) == 1


def test_processes_that_start_cold_together_leave_a_cache_that_works(install):
    processes = [install.start() for _ in range(3)]
    assert sum(map(count_notices, processes)) >= 1
    assert count_notices(install.start()) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="the home is not set by a variable")
@pytest.mark.parametrize(
    ("blocked", "used"),
    [
        (["chosen"], ["package"]),
        (["chosen", "package"], ["home"]),
        (["chosen", "package", "home"], []),
    ],
)
def test_a_read_only_install_caches_elsewhere_or_not_at_all(install, blocked, used):
    for place in blocked:
        install.caches[place].touch()  # not even root can make a folder where a file is
    assert count_notices(install.start()) == 1
    assert [place for place, folder in install.caches.items() if any(folder.rglob("*.nbi"))] == used


def test_other_numba_code_compiles_after_a_kernel():
    gaspari_cohn([0.5])

    @jitclass([("speed", numba.float64)])
    class Model:
        def __init__(self, speed):
            self.speed = speed

    @numba.jit(forceobj=True)
    def lifted(count):  # its loop is compiled by a dispatcher of another kind
        object()
        total = 0
        for number in range(count):
            total += number
        return total

    assert (Model(2.0).speed, lifted(4)) == (2, 6)
