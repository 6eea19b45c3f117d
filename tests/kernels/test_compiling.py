import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pytest

from xr_wenkf.kernels.compiled import fetch_code, inner, jit
from xr_wenkf.kernels.compiling import ahead, cache, translation

TAPER = (
    "import sys; from xr_wenkf.kernels.wavelets.smoothing import gaspari_cohn;"
    "print(round(gaspari_cohn([0.5])[0], 6), 'numba' in sys.modules)"
)


class Terms(NamedTuple):
    values: np.ndarray
    factors: tuple
    is_negated: bool


@inner
def weigh(value, factors):
    return value * factors[0] + max(factors[1], 2)


def add_up(terms, bits):
    total = 0.0
    for i in range(terms.values.shape[0]):
        for j in range(terms.values.shape[1]):
            total += (i + 1) * weigh(terms.values[i, j], terms.factors)
    return (-total if terms.is_negated else total) + (bits >> np.uint64(62))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_a_kernel_gets_its_arguments_whatever_their_kind_and_layout(folder):
    kernel, values = jit(add_up), np.random.default_rng(0).random((4, 6))
    for own, negated in ((values, False), (values.astype("f4").T[::-2], True)):
        total = np.arange(1, len(own) + 1) @ (own * 0.5 + 2).sum(1)
        found = kernel(Terms(own, (np.float32(0.5), -3), negated), np.uint64(2**64 - 1))
        assert found == pytest.approx((-total if negated else total) + 3)


def test_a_numba_that_refuses_the_quick_way_still_compiles(folder, monkeypatch):
    monkeypatch.setattr(translation, "_Lowering", type("Broken", (), {}))
    assert jit(add_up)(Terms(np.ones((1, 2)), (1.0, 5.0), False), np.uint64(0)) == 12


def test_workers_share_one_compilation_and_a_cached_kernel_needs_no_numba(folder):
    command = [sys.executable, "-c", TAPER]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in "12"]
    said = sorted(worker.communicate()[0] for worker in workers)
    assert said == ["0.208333 False\n", "0.208333 True\n"]  # 5 / 24


def test_a_damaged_file_is_made_again(folder):
    assert cache.fetch("kernel", "key", lambda: b"first") == b"first"
    assert cache.fetch("kernel", "key", lambda: b"second") == b"first"
    assert cache.fetch("kernel", "other key", lambda: b"other") == b"other"
    for file in folder.rglob("*.bin"):
        file.write_bytes(file.read_bytes()[:-1])
    assert cache.fetch("kernel", "key", lambda: b"third") == b"third"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="it has no private temporary folder")
@pytest.mark.parametrize("place", ["home", "temporary"])
def test_a_read_only_install_caches_elsewhere(tmp_path, monkeypatch, place):
    (blocked := tmp_path / "file").touch()  # not even root can make a folder in it
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    cache._name_version()
    monkeypatch.setattr(cache, "_KERNELS", blocked)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" if place == "home" else blocked))
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path / "temporary"))
    assert [cache.fetch("kernel", "key", make) for make in (b"a".upper, b"b".upper)] == [b"A"] * 2
    assert len(list((tmp_path / place).rglob("*.bin"))) == 1


def test_the_list_of_usual_kernels_is_up_to_date(tmp_path):
    command = [sys.executable, "-m", "benchmarks.kernels", tmp_path / "found.json"]
    subprocess.run(command, check=True)
    found, listed = (json.loads(own.read_text()) for own in (tmp_path / "found.json", ahead.USUAL))
    absent = [own[0] for job in found for own in found[job] if own not in listed[job]]
    assert found.keys() == listed.keys()
    assert not absent, "Run python -m benchmarks.kernels."


@pytest.fixture
def helpers(monkeypatch):
    """The processes that are started, on a machine with two cores."""
    started, start = [], subprocess.Popen
    monkeypatch.setattr(ahead, "thread_count", lambda: 2)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    return started


def test_a_helper_compiles_the_last_kernel_first_and_ends_with_the_job(
    folder, helpers, monkeypatch
):
    name, *kinds = json.loads(ahead.USUAL.read_text())["levels in float64"][-1]
    with ahead.compile_ahead(has_levels=True, is_double=True):
        while cache.is_empty():
            assert helpers[0].poll() is None
            time.sleep(0.05)
    assert helpers[0].returncode is not None
    monkeypatch.setattr(translation, "translate", None)
    assert fetch_code(ahead._find(name).__wrapped__, tuple(map(ahead._read_kind, kinds)))


def test_no_helper_starts_once_a_kernel_is_cached_or_on_one_core(folder, helpers, monkeypatch):
    with monkeypatch.context() as one_core:
        one_core.setattr(ahead, "thread_count", lambda: 1)
        with ahead.compile_ahead(has_levels=False, is_double=False):
            cache.fetch("kernel", "key", lambda: b"code")
    with ahead.compile_ahead(has_levels=False, is_double=False):
        assert not helpers
