"""ROMS restarts: the ghost cells of a periodic grid, and the two records of a cycled file."""

from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth
from xr_wenkf.cli.main import main

MEMBERS, ROWS, COLUMNS = 8, 12, 16  # interior cells of 1 km
POINTS = {"zeta": "rho", "ubar": "u", "vbar": "v"}
LETKF = {"method": wk.Local(radius="4 km", spacing=0), "update": "square_root", "error_std": 0.3}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def channel(periodic="x", roll=0, degrees=False, turn=0.0):
    """A C grid with ROMS's ghost cells, whose interior is rolled along the periodic axes."""
    state = xr.Dataset({"Vtransform": 2})
    shared = smooth((MEMBERS, ROWS, COLUMNS), 2, seed=0)
    for seed, (name, point) in enumerate(POINTS.items(), 1):
        values = shared + 0.3 * smooth(shared.shape, 2, seed=seed)
        along = []
        for axis, key, size, face in ((1, "y", ROWS, "v"), (2, "x", COLUMNS, "u")):
            before = int(point != face)
            widths = [(before, 1) if other == axis else (0, 0) for other in range(3)]
            if key in periodic:
                values = np.pad(np.roll(values, roll, axis), widths, "wrap")
            else:
                values = np.pad(values, widths, "edge")
            along.append(np.arange(size + 1 + before) - before / 2)
        y, x = np.meshgrid(*along, indexing="ij")
        dims = f"eta_{point}", f"xi_{point}"
        state[name] = ("member", *dims), values
        for key, places in place(x, y, degrees, turn).items():
            units = "degrees" if degrees else "meter"
            state.coords[f"{key}_{point}"] = dims, places, {"units": units}
    return state


def place(x, y, degrees=False, turn=0.0):
    places = (x + 1j * y) * np.exp(1j * turn)
    if degrees:
        return {"lon": (places.real / 111.2 - 0.05) % 360, "lat": places.imag / 111.2}
    return {"x": 1000 * places.real, "y": 1000 * places.imag}


def report(x, y, name="zeta", **frame):
    return pd.DataFrame({**place(x, y, **frame), name: 2.0}, [0])


def write(state):
    files = [Path(f"mem{number}/rst.nc") for number in range(MEMBERS)]
    for number, file in enumerate(files):
        file.parent.mkdir(exist_ok=True)
        state.isel(member=number).to_netcdf(file)
    return files


def read(files):
    members = [xr.load_dataset(file, decode_times=False) for file in files]
    return xr.concat(members, "member", data_vars="all", coords="minimal")


def interior(state, name):
    point = POINTS[name]
    return state[name].values[:, int(point != "v") : -1, int(point != "u") : -1]


def assert_copies(state, periodic="x"):
    for name, point in POINTS.items():
        for key, dim, face in (("y", f"eta_{point}", "v"), ("x", f"xi_{point}", "u")):
            if key in periodic:
                count = 1 if point == face else 2
                values = state[name].transpose(dim, ...).values
                np.testing.assert_array_equal(values[-count:], values[:count])


def refuse_to_compute(*_, **__):
    raise AssertionError("A dask array was computed.")


@pytest.mark.parametrize("name", ["zeta", "ubar"])
@pytest.mark.parametrize(
    ("periodic", "frame"),
    [("x", {}), ("y", {}), ("xy", {}), ("x", {"turn": 2.5}), ("x", {"degrees": True})],
)
def test_the_analysis_at_the_seam_is_that_of_the_middle_rolled(periodic, frame, name):
    x, y = (15.8 if "x" in periodic else 7.3), (0.1 if "y" in periodic else 5.2)
    at_seam = channel(periodic, **frame).wenkf.assimilate(report(x, y, name, **frame), **LETKF)
    moved = report((x + 6 * ("x" in periodic)) % COLUMNS, y + 6 * ("y" in periodic), name, **frame)
    forecast = channel(periodic, roll=6, **frame)
    in_middle = forecast.wenkf.assimilate(moved, **LETKF)
    assert_copies(at_seam, periodic)
    axes = [{"y": 1, "x": 2}[key] for key in periodic]
    for field in POINTS:
        assert abs(in_middle[field] - forecast[field]).max() > 0.3
        rolled = np.roll(interior(at_seam, field), 6, axes)
        np.testing.assert_allclose(rolled, interior(in_middle, field), atol=1e-4)


@pytest.mark.parametrize("positions", [True, False])
def test_a_current_across_the_seam_is_interpolated_between_its_faces(positions):
    forecast = channel() if positions else channel().drop_vars(["x_u", "y_u"])
    table = forecast.wenkf.innovations(report(15.75, 3.5, "ubar"), error_std=1)
    mean = forecast.ubar.mean("member").values
    np.testing.assert_allclose(table.predicted, 0.25 * mean[4, 15] + 0.75 * mean[4, 16])
    outside = forecast.wenkf.innovations(report(20, 3.5, "ubar"), error_std=1)
    assert outside.status == "outside"


@pytest.mark.parametrize("method", ["auto", "letkf", "wavelet"])
@pytest.mark.parametrize("door", ["files", "label"])
def test_a_lazy_channel_is_analysed_as_one_in_memory(door, method):
    seen = pd.concat([report(15.4, y) for y in (2, 6, 9)])
    options = {"method": method, "error_std": 0.3, "seed": 1}
    expected = channel().wenkf.assimilate(seen, **options)
    if door == "files":
        forecast = wk.open_ensemble(write(channel()))
    else:
        forecast = channel().chunk().assign_coords(channel().coords).wenkf.label(periodic="xi_rho")
    with dask.config.set(scheduler=refuse_to_compute):
        analysis = forecast.wenkf.assimilate(seen, **options)
    analysis = analysis.compute()
    forecast.close()
    assert_copies(analysis)
    for name in POINTS:
        np.testing.assert_allclose(analysis[name], expected[name], atol=1e-5)


def test_closed_basins_and_parts_of_a_channel_are_not_periodic():
    walled = channel("")
    for name, point in POINTS.items():
        walled[name][{f"xi_{point}": [0, 1, -2, -1]}] = 0
    uniform = channel("")
    for name in POINTS:
        uniform[name].values[...] = uniform[name].values[..., :1]
    with wk.open_ensemble(write(channel())) as opened:
        part = opened.isel(xi_rho=slice(10), xi_u=slice(9), xi_v=slice(10))
        for forecast in (channel(""), walled, uniform, part, opened.wenkf.label(periodic=[])):
            assert not any(grid.periodic for grid in forecast.wenkf.layout.grids)


def test_a_label_drops_no_cells_from_files_without_copies():
    with wk.open_ensemble(write(channel("")[["zeta", "Vtransform"]])) as opened:
        (grid,) = opened.wenkf.label(periodic="xi_rho").wenkf.layout.grids
    assert grid.lines[-1] == (COLUMNS + 2, True)


@pytest.mark.parametrize("first", ["x", ""])
def test_a_cycle_keeps_the_copies(first):
    sites = np.random.default_rng(0).uniform(0, (COLUMNS, ROWS), (40, 2))
    pd.concat([report(x, y) for x, y in sites]).to_csv("obs.csv", index=False)
    for number in range(4):
        files = write(channel("x" if number else first, roll=number))
        flags = ["--obs", "obs.csv", "--error-std", "0.3", "--carry", "carry.nc", "-q"]
        assert main(["assimilate", *map(str, files), "-o", f"{number}/", *flags]) == 0
        if number:
            assert_copies(read(Path(str(number)) / file for file in files))


def with_records(hours, kind="restart", perfect=False):
    records = [channel(roll=hour) for hour in hours]
    state = xr.concat(records, "ocean_time", data_vars=list(POINTS), coords="minimal")
    if perfect:
        for name in POINTS:
            state[name] = xr.concat([state[name] + level for level in range(3)], "three")
        state["kstp"] = "ocean_time", np.ones(len(hours), "i4")
    units = {"units": "seconds since 2020-01-01"}
    state.coords["ocean_time"] = "ocean_time", 3600.0 * np.array(hours), units
    return state.transpose("member", "ocean_time", ...).assign_attrs(type=f"ROMS/TOMS {kind} file")


def run(state, output, **time):
    report(7.3, 5.2).assign(**time).to_csv("obs.csv", index=False)
    files = write(state)
    flags = ["--obs", "obs.csv", "--error-std", "0.3", "--seed", "1", "-q"]
    assert main(["assimilate", *map(str, files), "-o", f"{output}/", *flags]) == 0
    return read(Path(output) / file for file in files)


@pytest.mark.parametrize("perfect", [False, True])
@pytest.mark.parametrize("time", [{}, {"time": "2020-01-01 06:00"}])
@pytest.mark.parametrize("hours", [(3, 6), (6, 3)])
def test_only_the_latest_record_of_a_restart_is_analysed(hours, time, perfect):
    forecast = with_records(hours, perfect=perfect)
    analysis = run(forecast, "two", **time)
    alone = run(with_records([6], perfect=perfect), "one", **time)
    latest = hours.index(6)
    np.testing.assert_array_equal(analysis.ocean_time, forecast.ocean_time)
    for name in POINTS:
        assert abs(analysis[name] - forecast[name]).max() > 0.1
        np.testing.assert_array_equal(analysis[name][:, latest], alone[name][:, 0])
        np.testing.assert_array_equal(analysis[name][:, 1 - latest], forecast[name][:, 1 - latest])


def test_a_history_file_keeps_all_its_times():
    with wk.open_ensemble(write(with_records((3, 6), "history"))) as opened:
        assert opened.sizes["ocean_time"] == 2
