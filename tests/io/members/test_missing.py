"""What the netCDF4 library masks in a member is missing, and is written back as it was."""

import contextlib

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.restarts import DATA, header, write_restarts
from xr_wenkf.cli.main import main
from xr_wenkf.io.members.sources import Source
from xr_wenkf.metadata.validity import Validity

PACKED = {"scale_factor": 0.001, "add_offset": 280.0}
COARSE = PACKED | {"scale_factor": 0.01}
LAND = 0, slice(4), slice(3)
# The type, the attributes, and the number that is stored on land.
MARKED = {
    "range": ("f4", {"valid_range": np.float32([200, 350])}, -1),
    "minimum": ("f8", {"valid_min": 200.0}, 0),
    "maximum": ("f4", {"valid_max": np.float32(350)}, 500),
    "unwritten": ("f4", {}, netCDF4.default_fillvals["f4"]),
    "packed range": ("i2", PACKED | {"valid_range": np.int16([-9000, 9000])}, -20000),
    "packed range in floats": ("i2", PACKED | {"valid_range": np.float32([-9000, 9000])}, -20000),
    "narrow range in floats": ("i2", COARSE | {"valid_range": np.float32([-900, 900])}, -999),
    "minimum in floats": ("i2", COARSE | {"valid_min": np.float32(-900)}, -20000),
    "packed and unwritten": ("i2", PACKED, netCDF4.default_fillvals["i2"]),
    "beside a missing value": ("i2", PACKED | {"missing_value": np.int16(32767)}, -32767),
}


def write_with_land(folder, dtype, attrs, land, format="NETCDF3_CLASSIC"):
    paths = write_restarts(folder, format=format, packing=[(dtype, attrs)] * 4)
    for path in paths:
        with netCDF4.Dataset(path, "a") as file:
            file.set_auto_maskandscale(False)
            file["t"][LAND] = land
    return paths


def read(path, decoded=True):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(decoded)
        return np.ma.filled(file["t"][...].astype(float), np.nan)


def analyse(forecast, data=DATA):
    return forecast.wenkf.assimilate(data, error_std=0.3, method="sample", seed=0)


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("way", MARKED)
def test_masked_cells_are_missing_and_keep_their_numbers(tmp_path, way, format):
    paths = write_with_land(tmp_path, *MARKED[way], format)
    masked = np.array([read(path) for path in paths])
    assert np.isnan(masked).sum() == 4 * 12
    forecast = wk.open_ensemble(paths)
    np.testing.assert_allclose(forecast.t, masked, rtol=1e-6)
    expected = analyse(forecast.assign(t=(forecast.t.dims, masked))).t
    written = analyse(forecast).wenkf.write_members(tmp_path / "out")
    step = MARKED[way][1].get("scale_factor", 1e-3)
    np.testing.assert_allclose([read(path) for path in written], expected, atol=step)
    np.testing.assert_array_equal(read(written[0], False)[LAND], read(paths[0], False)[LAND])
    assert header(written[0]) == header(paths[0])


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("way", ["range", "packed range", "packed and unwritten"])
def test_they_are_missing_too_if_xarray_opened_the_files(tmp_path, way, chunks):
    paths = write_with_land(tmp_path, *MARKED[way])
    members = [xr.open_dataset(path, chunks=chunks)[["t"]] for path in paths]
    forecast = xr.concat(members, "member")
    expected = analyse(wk.open_ensemble(paths)[["t"]]).t
    np.testing.assert_allclose(analyse(forecast).t, expected, atol=1e-3)
    assert forecast.t.notnull().all()


def test_a_packed_field_with_unwritten_cells_can_be_saved_again(tmp_path):
    paths = write_with_land(tmp_path, *MARKED["packed and unwritten"])
    wk.open_ensemble(paths)[["t"]].to_netcdf(tmp_path / "all.nc")
    np.testing.assert_allclose(read(tmp_path / "all.nc"), [read(path) for path in paths])


def test_a_packed_value_on_an_unpacked_limit_is_valid(tmp_path):
    packing = {"scale_factor": np.float32(0.003), "add_offset": np.float32(279.1)}
    limit = np.float32(279.1) + np.float32(0.003) * 3000 - np.float32(1e-4)
    paths = write_with_land(tmp_path, "i2", packing | {"valid_max": limit}, 3000)
    assert wk.open_ensemble(paths).t.notnull().all()


def test_a_range_does_not_outlast_a_change_of_units(tmp_path):
    forecast = wk.open_ensemble(write_with_land(tmp_path, *MARKED["range"])).load()
    forecast.t.values -= 273.15
    assert analyse(forecast, DATA - 273.15).t.count() == 4 * (99 - 12)


@pytest.mark.parametrize("limits", [[200, 350], [270.5, 290]])
def test_limits_that_a_packing_tool_left_unpacked_are_heeded(tmp_path, limits):
    packing = PACKED | {"scale_factor": 0.004, "valid_range": np.float32(limits)}
    assert wk.open_ensemble(write_with_land(tmp_path, "i2", packing, -30000)).t.count() == 4 * 87


def test_a_range_that_leaves_nothing_of_a_field_is_refused(tmp_path):
    paths = write_with_land(tmp_path, *MARKED["range"])
    forecast = xr.concat([xr.load_dataset(path)[["t"]] for path in paths], "member")
    forecast["t"] -= 273.15
    with pytest.raises(ValueError, match="all beyond its valid range of 200 to 350"):
        analyse(forecast)
    paths = write_restarts(tmp_path / "b", packing=[("f4", {"valid_max": np.float32(50)})] * 4)
    with pytest.raises(ValueError, match=r"'t' in .*mem1\.nc holds .* all beyond its valid"):
        wk.open_ensemble(paths)


def test_generous_unpacked_limits_mask_nothing(tmp_path):
    packing = PACKED | {"scale_factor": 2e-4, "valid_range": np.float32([0, 1000])}
    paths = write_restarts(tmp_path, packing=[("i2", packing)] * 4)
    assert wk.open_ensemble(paths).t.notnull().all()


def test_a_few_values_beyond_the_range_can_be_read_alone(tmp_path):
    dtype, attrs, _ = MARKED["range"]
    paths = write_with_land(tmp_path, dtype, attrs, 400 + np.arange(12).reshape(4, 3))
    with contextlib.closing(Source(paths[0])) as source:
        assert source.groups()[""].t[LAND].isnull().all()


def test_unwritten_cells_are_found_under_steps_too_fine_for_a_float():
    validity = Validity(scale=0.002, offset=101325, is_whole=True, default_fill=-32767)
    attrs = {"scale_factor": np.float32(0.002), "add_offset": np.float32(101325)}
    decoded = xr.decode_cf(xr.Dataset({"p": ("x", np.int16([-32767, -32700, 0]), attrs)})).p.values
    assert validity.is_invalid(decoded).tolist() == [True, False, False]


@pytest.mark.parametrize("chunks", [None, {}])
def test_the_first_packing_is_not_held_against_members_that_xarray_joined(tmp_path, chunks):
    paths = []
    for number, field in enumerate(wk.open_ensemble(write_restarts(tmp_path)).t.compute()):
        low, high = float(field.min()), float(field.max())
        packing = {"scale_factor": (high - low) / 60000, "add_offset": (high + low) / 2}
        field = field.reset_coords(drop=True).assign_attrs(valid_range=np.int16([-30000, 30000]))
        field.encoding = packing | {"dtype": "i2", "_FillValue": -32767}
        paths.append(tmp_path / f"packed{number}.nc")
        field.to_netcdf(paths[-1])
    forecast = xr.concat([xr.open_dataset(path, chunks=chunks) for path in paths], "member")
    analysis = analyse(forecast).t
    assert analysis.notnull().all()
    np.testing.assert_allclose(analysis, analyse(wk.open_ensemble(paths)).t)


@pytest.mark.parametrize("output", ["out/", "all.nc"])
def test_an_unsigned_byte_may_hold_255(tmp_path, output):
    paths, numbers = write_restarts(tmp_path), np.arange(157, 256).reshape(9, 11)
    for path in paths:
        with netCDF4.Dataset(path, "a") as file:
            cloud = file.createVariable("cloud", "i1", file["t"].dimensions[1:])
            cloud[:] = numbers.astype("u1").view("i1")
            cloud.setncatts({"scale_factor": 1 / 255, "_Unsigned": "true"})
    (tmp_path / "obs.csv").write_text("x,y,t,error_std\n3,3,281,1")
    words = f"--obs {tmp_path}/obs.csv --method sample -o {tmp_path}/{output}".split()
    assert main(["assimilate", *map(str, paths), *words]) == 0
    with netCDF4.Dataset(tmp_path / output.replace("/", "/mem1.nc")) as file:
        np.testing.assert_allclose(file["cloud"][:].filled(np.nan), numbers / 255)
