import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from xr_wenkf.kernels.compiled import inner, jit
from xr_wenkf.kernels.compiling import cache, translation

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
    cache._source_hash()
    monkeypatch.setattr(cache, "_KERNELS", blocked)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home" if place == "home" else blocked))
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path / "temporary"))
    assert [cache.fetch("kernel", "key", make) for make in (b"a".upper, b"b".upper)] == [b"A"] * 2
    assert len(list((tmp_path / place).rglob("*.bin"))) == 1
