"""Direct access to classic files, against the NetCDF library."""

import io

import netCDF4
import numpy as np
import pytest

from xr_wenkf.io import classic
from xr_wenkf.io.files import open_file

FORMATS = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
VARIABLES = {"a": ("f4", "tzyx"), "é": ("i2", "tyx"), "c": ("f8", "zyx"), "d": ("i1", "yx")}


def write(path, kind, names=VARIABLES, seed=0):
    random = np.random.default_rng(seed)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd"
        for dim, size in zip("tzyx", (None, 4, 3, 5), strict=True):
            file.createDimension(dim, size)
        for name in names:
            own = file.createVariable(name, VARIABLES[name][0], tuple(VARIABLES[name][1]))
            own[...] = random.integers(0, 99, [size or 3 for size in own.shape])
    return path


def read(path):
    with netCDF4.Dataset(path) as file:
        return {name: own[...].data for name, own in file.variables.items()}


@pytest.mark.parametrize("names", [VARIABLES, "é"])  # a lone record variable has no padding
@pytest.mark.parametrize("kind", FORMATS)
def test_any_block_is_read_and_written_as_the_library_would(tmp_path, kind, names):
    random, expected = np.random.default_rng(0), read(path := write(tmp_path / "a.nc", kind, names))
    for name, stored in [*classic.read_header(path).variables.items()] * 20:
        ends = (np.sort(random.choice(size + 1, 2, False)).tolist() for size in stored.shape)
        index = tuple([slice(*own), own[0], slice(None)][random.integers(3)] for own in ends)
        np.testing.assert_array_equal(stored.read(index), expected[name][index])
        expected[name][index] = random.integers(0, 99, expected[name][index].shape)
        stored.write(index, expected[name][index])
    np.testing.assert_equal(read(path), expected)


def test_a_write_touches_no_record_of_another_variable(tmp_path, monkeypatch):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=FORMATS[0]) as file:
        file.createDimension("t"), file.createDimension("x", 5)
        for name in "ab":
            file.createVariable(name, "f4", ("t", "x"))[...] = np.zeros((3, 5))
    written = []

    class Watched(io.FileIO):
        def write(self, data):
            written.append(len(data))
            return super().write(data)

    stored = classic.read_header(path).variables["a"]
    with monkeypatch.context() as patch:
        patch.setattr(type(path), "open", lambda own, mode: Watched(own, mode))
        stored.write((), np.ones((3, 5)))
    assert sum(written) == 3 * 5 * 4
    assert [own.sum() for own in read(path).values()] == [15, 0]


@pytest.mark.parametrize("kind", FORMATS)
def test_a_copy_has_room_for_its_history_and_a_copy_of_that_needs_no_more(tmp_path, kind):
    original, copy, again = write(tmp_path / "a.nc", kind), tmp_path / "b.nc", tmp_path / "c.nc"
    classic.copy_with_room(original, copy, 3000)
    starts = list(classic.read_header(copy).starts.values())
    with netCDF4.Dataset(copy, "r+") as file:
        file.history = "x" * 500
    assert list(classic.read_header(copy).starts.values()) == starts
    np.testing.assert_equal(read(copy), read(original))
    classic.copy_with_room(copy, again, 3000)
    assert again.read_bytes() == copy.read_bytes()


def test_a_file_that_is_replaced_while_open_is_not_read_by_its_old_layout(tmp_path):
    expected = read(path := write(tmp_path / "a.nc", FORMATS[0]))
    with open_file(path) as opened:
        write(tmp_path / "b.nc", FORMATS[1], "dca", seed=1).replace(path)
        np.testing.assert_array_equal(opened.c, expected["c"])
