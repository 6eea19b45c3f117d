"""Direct access to the variables of NetCDF-4 files, against the NetCDF library."""

import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import volume
from xr_wenkf.io import contiguous

ENCODINGS = {
    "plain": {},
    "filled": {"_FillValue": -999.0},
    "packed": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768},
    "chunked": {"chunksizes": (1, 4, 4)},
}


@pytest.mark.parametrize("chunks", [{}, {"level": 1}, {"y": 5, "x": 4}, None])
def test_members_are_read_and_written_as_the_library_would(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr(contiguous, "LEAST_BYTES", 0)
    written, write = set(), contiguous.Stored.write
    monkeypatch.setattr(
        contiguous.Stored, "write", lambda s, *a: written.add(s[::4]) or write(s, *a)
    )
    field = volume(members=3).t.where(lambda t: t.x != 3)
    state = xr.Dataset(dict.fromkeys(ENCODINGS, field))
    for number in range(3):
        state.isel(member=number).to_netcdf(tmp_path / f"m{number}.nc", encoding=ENCODINGS)
    with wk.open_ensemble(tmp_path / "m*.nc") as opened:
        xr.testing.assert_allclose(opened.drop_vars(["member", "member_file"]), state, atol=1e-3)
        with xr.set_options(keep_attrs=True):
            changed = 2 * (opened.compute() if chunks is None else opened.chunk(chunks))
        paths = changed.wenkf.write_members(tmp_path / "out")
    found = xr.concat([xr.load_dataset(path) for path in paths], "member")
    xr.testing.assert_allclose(found, 2 * state, atol=2e-3)
    assert len(written) == 3 * 3  # all but the chunked
