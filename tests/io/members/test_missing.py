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
    with pytest.raises(ValueError, match="mostly beyond its valid range of 200 to 350"):
        analyse(forecast)
    paths = write_restarts(tmp_path / "b", packing=[("f4", {"valid_max": np.float32(50)})] * 4)
    with pytest.raises(ValueError, match=r"'t' in .*mem1\.nc holds .* mostly beyond its valid"):
        wk.open_ensemble(paths)


def test_a_range_is_refused_after_a_change_of_units_that_keeps_the_zeros(tmp_path):
    forecast = join(write_with_land(tmp_path, "f4", {"valid_max": np.float32(350)}, 0), None)
    forecast["t"] *= 100
    with pytest.raises(ValueError, match="mostly beyond its valid range"):
        analyse(forecast)


@pytest.mark.parametrize("limits", [{"valid_min": 0.0}, {"valid_range": [0.0, 1e5]}])
def test_the_peak_of_a_storm_is_no_mark(tmp_path, limits):
    rain = np.random.default_rng(0).gamma(2, 0.5, (20, 20))
    rain[0, :4] = 0, 25, 33, 40
    packing = {"dtype": "i2", "scale_factor": -40 / 65532, "add_offset": 20.0, "_FillValue": -32767}
    stored = xr.Variable(("y", "x"), rain, limits, packing)
    xr.Dataset({"rain": stored}).to_netcdf(tmp_path / "storm.nc")
    with contextlib.closing(Source(tmp_path / "storm.nc")) as source:
        np.testing.assert_allclose(source.groups()[""].rain, rain, atol=1e-3)


def test_a_range_masks_the_start_of_a_cycle_and_not_the_forecasts(tmp_path):
    start = join(write_with_land(tmp_path, *MARKED["range"]), None)

    def model(state):
        return state.copy(data={"t": state.t.values + 70})

    (analysis,) = wk.cycle(start, model, [DATA + 70], error_std=0.3, method="sample")
    assert analysis.t.count() == 4 * (99 - 12)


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
    validity = Validity(scale=0.002, offset=101325, is_whole=True, fills=(-32767,))
    attrs = {"scale_factor": np.float32(0.002), "add_offset": np.float32(101325)}
    decoded = xr.decode_cf(xr.Dataset({"p": ("x", np.int16([-32767, -32700, 0]), attrs)})).p.values
    assert validity.is_invalid(decoded).tolist() == [True, False, False]


def join(paths, chunks):
    return xr.concat([xr.open_dataset(path, chunks=chunks)[["t"]] for path in paths], "member")


def pack_each(folder, attrs, encoding):
    paths = []
    for number, field in enumerate(wk.open_ensemble(write_restarts(folder)).t.compute()):
        low, high = float(field.min()), float(field.max())
        packing = {"scale_factor": (high - low) / 60000, "add_offset": (high + low) / 2}
        field = field.reset_coords(drop=True).assign_attrs(attrs)
        field.encoding = packing | encoding | {"dtype": "i2"}
        paths.append(folder / f"packed{number}.nc")
        field.to_netcdf(paths[-1])
    return paths


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_range_is_refused_if_xarray_has_lost_the_packing_that_it_goes_with(tmp_path, chunks):
    paths = pack_each(tmp_path, {"valid_range": np.int16([-30000, 30000])}, {"_FillValue": -32767})
    with pytest.raises(ValueError, match=r"packed otherwise\. Open the files with wk\.open_ens"):
        analyse(join(paths, chunks)).compute()
    assert analyse(wk.open_ensemble(paths)).t.notnull().all()


@pytest.mark.filterwarnings("ignore:saving variable", "ignore:.*missing in only some")
@pytest.mark.parametrize("chunks", [None, {}])
def test_unwritten_land_is_not_analysed_if_each_member_has_its_own_packing(tmp_path, chunks):
    paths = pack_each(tmp_path, {}, {})
    for path in paths:
        with netCDF4.Dataset(path, "a") as file:
            file["t"][LAND] = np.ma.masked
    expected = analyse(wk.open_ensemble(paths)).t
    analysis = analyse(join(paths, chunks)).t
    np.testing.assert_allclose(analysis.where(expected.notnull()), expected)


@pytest.mark.filterwarnings("ignore:.*missing in only some")
@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("way", [way for way in MARKED if way != "unwritten"])
def test_a_gap_in_one_member_is_missing_if_xarray_opened_the_files(tmp_path, way, chunks):
    dtype, attrs, mark = MARKED[way]
    paths = write_restarts(tmp_path, packing=[(dtype, attrs)] * 4)
    with netCDF4.Dataset(paths[2], "a") as file:
        file.set_auto_maskandscale(False)
        file["t"][LAND] = mark
    forecast = join(paths, chunks)
    expected = analyse(forecast.assign(t=(forecast.t.dims, [read(path) for path in paths]))).t
    np.testing.assert_allclose(analyse(forecast).t, expected, atol=1e-3)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_all_that_xarray_decodes_has_the_packing(precision):
    rng, stored = np.random.default_rng(0), np.arange(-32768, 32768).astype("i2")
    for _ in range(50):
        scale, offset = precision(10 ** rng.uniform([-6, -2], [1, 5]))
        attrs = {"scale_factor": scale, "add_offset": offset}
        decoded = xr.decode_cf(xr.Dataset({"p": ("x", stored, attrs)})).p
        assert Validity.of({}, decoded.encoding).is_decodable(decoded.values).all()


def write_large(path, rows, attrs):
    """A field of several blocks that is zero, but for some `rows` from 300 on."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("y", 1200), file.createDimension("x", 1000)
        field = file.createVariable("t", "u1", ("y", "x"), fill_value=255)
        field[:] = 0
        field[300 : 300 + len(rows)] = np.array(rows)[:, None]
        field.setncatts(attrs | {"scale_factor": 0.01})
    return path


@pytest.mark.parametrize(
    ("rows", "attrs"),
    [
        ([*range(100), 251, 254], {"valid_range": np.float32([0, 100])}),
        (range(100), {"valid_min": np.uint8(20)}),
    ],
)
def test_a_range_is_judged_by_the_whole_field(tmp_path, rows, attrs):
    path = write_large(tmp_path / "ice.nc", rows, attrs)
    with contextlib.closing(Source(path)) as source:
        np.testing.assert_allclose(source.groups()[""].t, read(path))


@pytest.mark.parametrize(("dtype", "unsigned"), [("u1", {}), ("i1", {"_Unsigned": "true"})])
@pytest.mark.parametrize("ice", [[0], range(100)])
def test_declared_flags_are_missing_however_few(tmp_path, ice, dtype, unsigned):
    flags = np.uint8([251, 254])
    attrs = {"scale_factor": 0.01, "valid_range": [0.0, 100.0], "flag_values": flags.view(dtype)}
    stored = np.append(np.uint8(ice), flags).view(dtype)
    xr.Dataset({"ice": ("x", stored, attrs | unsigned)}).to_netcdf(tmp_path / "ice.nc")
    with contextlib.closing(Source(tmp_path / "ice.nc")) as source:
        expected = [*np.divide(ice, 100), np.nan, np.nan]
        np.testing.assert_allclose(source.groups()[""].ice, expected)


def test_a_range_that_leaves_nothing_is_refused_wherever_the_data_lie(tmp_path):
    with pytest.raises(ValueError, match="mostly beyond its valid range"):
        Source(write_large(tmp_path / "ice.nc", range(100), {"valid_min": np.uint8(200)}))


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


def write_unsigned(folder, mark):
    paths = write_restarts(folder)
    for number, path in enumerate(paths):
        with netCDF4.Dataset(path, "a") as file:
            cloud = file.createVariable("cloud", "i1", file["t"].dimensions[1:])
            cloud[:] = np.arange(157, 256).reshape(9, 11).astype("u1").view("i1")
            cloud[0] = -100 - number
            cloud.setncatts({"scale_factor": 0.004, "_Unsigned": mark})
            cloud.missing_value = np.int8(-1)
    return paths


def test_the_missing_value_of_unsigned_bytes_is_missing(tmp_path):
    paths = write_unsigned(tmp_path, "true")
    with netCDF4.Dataset(paths[0]) as file:
        masked = file["cloud"][:].mask
    assert masked.sum() == 1
    joined = xr.concat([xr.load_dataset(path)[["t", "cloud"]] for path in paths], "member")
    for forecast in (wk.open_ensemble(paths), joined):
        np.testing.assert_array_equal(analyse(forecast).cloud.isnull().all("member"), masked)


def test_an_unsigned_mark_that_xarray_ignores_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r'mem1\.nc has _Unsigned = "True"'):
        wk.open_ensemble(write_unsigned(tmp_path, "True"))


@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
def test_a_field_with_two_missing_values_can_be_written_to_a_new_file(tmp_path):
    paths = write_with_land(tmp_path, "f4", {"missing_value": np.float32([-8, -7])}, -7)
    written = join(paths, None).wenkf.write_members(tmp_path / "out")
    np.testing.assert_array_equal(read(written[0]), read(paths[0]))
