"""MITgcm's pickups, as small mock files: binary ones, global or in tiles, and NetCDF ones."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from xr_wenkf.cli.main import main

LEVELS, ROWS, COLUMNS = SHAPE = 3, 8, 10
HEIGHTS = np.array([-10.0, -40, -100])
VOLUMES = "Uvel", "Vvel", "Theta", "Salt", "GuNm1", "TempNm1"
SURFACES = "EtaN", "dEtaHdt", "EtaH"
WET = np.pad(np.ones((LEVELS, ROWS - 2, COLUMNS - 2)), ((0, 0), (1, 1), (1, 1)))
PICKUP = "pickup.0000000072"
PICKUPS = f"mem*/{PICKUP}*"
COMMAND = ["assimilate", PICKUPS, "--grid", "run", "--obs", "obs.csv", "-q", "--seed", "0"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "obs.csv").write_text(
        "lon,lat,depth,sea_water_potential_temperature,error_std\n4.5,23.5,40,12,0.1\n"
    )


def write_records(stem, planes, fields=(), tiles=None, precision=64, step=72):
    """A .data and a .meta file, or a pair for each of `tiles` x `tiles` parts."""
    stem.parent.mkdir(exist_ok=True)
    _, rows, columns = planes.shape
    height, width = rows // (tiles or 1), columns // (tiles or 1)
    for j, i in np.ndindex(tiles or 1, tiles or 1):
        name = f"{stem.name}.{i + 1:03}.{j + 1:03}" if tiles else stem.name
        part = planes[:, j * height : (j + 1) * height, i * width : (i + 1) * width]
        part.astype(f">f{precision // 8}").tofile(stem.with_name(f"{name}.data"))
        extent = f"{columns}, {i * width + 1}, {(i + 1) * width},\n"
        extent += f" {rows}, {j * height + 1}, {(j + 1) * height}"
        if fields:
            listed = " ".join(f"'{field:8}'" for field in fields)
            rest = f"\n ];\n nrecords = [ {len(planes)} ];\n fldList = {{\n {listed}\n }};"
        else:
            rest = f",\n {len(planes)}, 1, {len(planes)}\n ];\n nrecords = [ 1 ];"
        stem.with_name(f"{name}.meta").write_text(
            f" dataprec = [ 'float{precision}' ];\n timeStepNumber = [ {step} ];\n"
            f" dimList = [\n {extent}{rest}\n"
        )


def make_grid(cartesian=False):
    """Cells of one degree or of 5 km, with all corners as in grid.nc."""
    step = 5000.0 if cartesian else 1.0
    xg, yg = np.meshgrid(step * np.arange(COLUMNS + 1), step * np.arange(20, ROWS + 21))
    xc, yc = xg[:-1, :-1] + step / 2, yg[:-1, :-1] + step / 2
    area = np.full(xc.shape, step**2) if cartesian else 111_177.0**2 * np.cos(np.radians(yc))
    return {"XC": xc, "YC": yc, "XG": xg, "YG": yg, "RAC": area, "hFacC": WET, "RC": HEIGHTS}


def write_grid(folder, grid, tiles=None):
    for name, values in grid.items():
        if name == "RC":
            write_records(folder / name, values.reshape(-1, 1, 1), precision=32)
        else:
            planes = np.reshape(values[..., :ROWS, :COLUMNS], (-1, ROWS, COLUMNS))
            write_records(folder / name, planes, tiles=tiles, precision=32)


def netcdf_grid(cartesian=False):
    """A grid.nc, whose planes of positions claim to be in degrees on any grid."""
    grid = make_grid(cartesian)
    east, north = {"units": "degree_east"}, {"units": "degree_north"}
    x, y = ({"units": "meters"},) * 2 if cartesian else (east, north)
    variables = {
        "xC": (("Y", "X"), grid["XC"], east),
        "yC": (("Y", "X"), grid["YC"], north),
        "xG": (("Yp1", "Xp1"), grid["XG"], east),
        "yG": (("Yp1", "Xp1"), grid["YG"], north),
        "rC": ("Z", HEIGHTS, {"units": "m"}),
        "rAc": (("Y", "X"), grid["RAC"]),
        "Depth": (("Y", "X"), 140 * WET[0]),
        "hFacC": (("Z", "Y", "X"), WET),
    }
    coords = {
        "X": ("X", grid["XC"][0], x),
        "Y": ("Y", grid["YC"][:, 0], y),
        "Z": ("Z", HEIGHTS, {"units": "meters", "positive": "up"}),
    }
    return xr.Dataset(variables, coords, {"MITgcm_mnc_ver": 0.9})


def write_run(folder, tiles=None, precision=64, cartesian=False):
    """Five members and the grid. Return the records, as (member, record, row, column)."""
    rng = np.random.default_rng(0)
    count = LEVELS * len(VOLUMES) + len(SURFACES)
    noise = rng.normal(size=(5, 1, 1, 1)) + 0.3 * rng.normal(size=(5, count, ROWS, COLUMNS))
    records = ((np.arange(4, count + 4)[:, None, None] + noise) * WET[0]).astype(
        f"f{precision // 8}"
    )
    for number, planes in enumerate(records):
        write_records(
            folder / f"mem{number}" / PICKUP, planes, VOLUMES + SURFACES, tiles, precision
        )
    write_grid(folder / "run", make_grid(cartesian), tiles)
    netcdf_grid(cartesian).to_netcdf(folder / "grid.nc")
    return records


def read_records(folder):
    from MITgcmutils import rdmds

    return np.array([rdmds(str(folder / f"mem{n}" / PICKUP), astype=None) for n in range(5)])


def predict(ensemble, **columns):
    table = xr.Dataset.from_dataframe(pd.DataFrame(columns, index=[0]))
    return ensemble.wenkf.innovations(table, error_std=1).predicted.values[0]


@pytest.mark.parametrize(("tiles", "precision"), [(None, 64), (1, 32), (2, 64)])
def test_records_are_split_into_lazy_fields(tiles, precision, tmp_path):
    records = write_run(tmp_path, tiles, precision)
    ensemble = wk.open_ensemble(PICKUPS, grid="run")
    assert tuple(ensemble.data_vars) == VOLUMES + SURFACES
    assert ensemble.Theta.chunks
    assert ensemble.Theta.dtype == records.dtype
    np.testing.assert_array_equal(ensemble.Theta, records[:, 6:9])
    np.testing.assert_array_equal(ensemble.Salt[:, 1, ::-3, 4], records[:, 10, ::-3, 4])
    np.testing.assert_array_equal(ensemble.EtaH, records[:, -1])


@pytest.mark.parametrize("grid", ["run", "grid.nc"])
def test_observations_meet_the_centres_and_the_faces_of_cells(grid, tmp_path):
    mean = write_run(tmp_path, tiles=2).mean(0)
    ensemble = wk.open_ensemble("mem*/pickup.*.data", grid=grid)
    for record, name, lon, lat in [
        (1, "Uvel", 4.0, 23.5),
        (4, "Vvel", 4.5, 23.0),
        (7, "sea_water_potential_temperature", 4.5, 23.5),
        (10, "sea_water_salinity", 4.5, 23.5),
    ]:
        predicted = predict(ensemble, lon=lon, lat=lat, depth=40.0, **{name: 1.0})
        assert predicted == pytest.approx(mean[record, 3, 4], rel=1e-12)


@pytest.mark.parametrize("grid", ["run", "grid.nc"])
def test_a_cartesian_grid_is_told_by_the_areas_of_its_cells(grid, tmp_path):
    write_run(tmp_path, cartesian=True)
    assert wk.open_ensemble(PICKUPS, grid=grid).X.units == "m"


def test_the_grid_is_by_default_beside_the_first_member(tmp_path, capsys):
    write_run(tmp_path)
    write_grid(tmp_path / "mem0", make_grid())
    assert main(["inspect", PICKUPS]) == 0
    assert "MITgcm" in capsys.readouterr().out


@pytest.mark.parametrize(("tiles", "precision"), [(None, 64), (1, 32), (2, 64)])
def test_the_command_changes_only_the_analysed_records(tiles, precision, tmp_path):
    before = write_run(tmp_path, tiles, precision)
    assert main([*COMMAND, "-o", "run/out/", "--increments", "increments/"]) == 0
    out = tmp_path / "run" / "out"
    originals = {file.relative_to(tmp_path) for file in tmp_path.glob("mem*/*")}
    assert {file.relative_to(out) for file in out.glob("*/*")} == originals
    for file in originals:
        assert (file.read_bytes() == (out / file).read_bytes()) == (file.suffix == ".meta")
    change = read_records(out) - before
    assert np.flatnonzero(~change.any((0, 2, 3))).tolist() == [12, 13, 14, 19]  # the tendencies
    assert not change[..., WET[0] == 0].any()
    assert (before + change)[:, 7, 3, 4].mean() == pytest.approx(12, abs=0.1)
    np.testing.assert_allclose(change[:, 20], change[:, 18], atol=1e-5)  # EtaH and EtaN
    np.testing.assert_allclose(change[:, 15:18], change[:, 6:9], atol=1e-5)  # TempNm1 and Theta
    np.testing.assert_allclose(read_records(tmp_path / "increments"), change, atol=1e-5)


def write_in_chunks(tmp_path):
    before = write_run(tmp_path, tiles=2)
    ensemble = wk.open_ensemble(PICKUPS, grid="run").chunk(Z=2, Y=3, X=4)
    ensemble.assign(Theta=2 * ensemble.Theta, EtaN=-ensemble.EtaN).wenkf.write_members("out")
    before[:, 6:9] *= 2
    before[:, 18] *= -1
    np.testing.assert_array_equal(read_records(tmp_path / "out"), before)


def test_chunks_that_straddle_tiles_are_written(tmp_path):
    write_in_chunks(tmp_path)


def test_a_cluster_writes_pickups(cluster, tmp_path):
    write_in_chunks(tmp_path)


def test_a_cycle_reads_its_drafts_back(tmp_path):
    write_run(tmp_path, tiles=2)
    assert main([*COMMAND, "-o", "out/", "--carry", "carry.nc"]) == 0


def test_an_archive_needs_no_grid_of_its_own(tmp_path):
    write_run(tmp_path)
    assert main(["assimilate", "mem0/*", *COMMAND[2:], "-o", "out/", "--archive", PICKUPS]) == 0


def test_nothing_is_published_if_a_tile_changes_meanwhile(tmp_path):
    write_run(tmp_path, tiles=2)
    ensemble = wk.open_ensemble(PICKUPS, grid="run")
    (tmp_path / "mem4" / f"{PICKUP}.002.002.data").write_bytes(b"")
    with pytest.raises(RuntimeError, match="has changed"):
        ensemble.wenkf.write_members("out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("pattern", "edit", "message"),
    [
        ("mem1/*.002.002.data", lambda content: content[:-8], "bytes, but its .meta"),
        ("mem1/*.002.002.meta", lambda content: content[:80], "truncated, or lacks"),
        ("mem1/*.002.002.meta", None, r"002\.meta is absent"),
        ("mem1/*.002.002.*", None, "60 of 80 columns.*useSingleCpuIO"),
        ("mem1/*.data", None, r"\.data is absent"),
        ("mem1/*.002.002.data", None, r"\.data is absent|useSingleCpuIO"),
        ("mem1/*.002.002.meta", lambda content: content.replace(b"[ 72", b"[ 36"), "time step"),
        ("mem1/*.meta", lambda content: content + b" map2glob = [ 1, 2 ];\n", "cubed sphere"),
        ("mem1/*.meta", lambda content: content.replace(b"EtaN", b"siAREA"), "main pickup"),
        ("mem1/*.meta", lambda content: content.replace(b"'Salt    ' ", b""), "do not make"),
        ("run/RC.data", None, "no RC.data.*--grid"),
    ],
)
def test_damaged_files_are_refused(pattern, edit, message, tmp_path):
    write_run(tmp_path, tiles=2)
    for file in tmp_path.glob(pattern):
        if edit:
            file.write_bytes(edit(file.read_bytes()))
        else:
            file.unlink()
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        wk.open_ensemble(PICKUPS, grid="run")


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("XC", lambda x: x + np.arange(ROWS)[:, None], "cubed sphere, LLC"),
        ("RC", lambda z: -1000 * z, "pressures"),
        ("RAC", lambda area: area / 4, "neither in metres nor in degrees"),
        ("hFacC", lambda wet: wet[:2], "but the pickups have"),
    ],
)
def test_grids_that_are_not_supported_are_refused(name, edit, message, tmp_path):
    write_run(tmp_path)
    write_grid(tmp_path / "run", {name: edit(make_grid()[name])})
    with pytest.raises(ValueError, match=message):
        wk.open_ensemble(PICKUPS, grid="run")


def test_pickups_without_positions_are_refused(tmp_path):
    write_run(tmp_path)
    with pytest.raises(ValueError, match=r"hold no positions.*--grid"):
        wk.open_ensemble(PICKUPS)


def test_earlier_pickups_are_not_taken_for_members(tmp_path):
    records = write_run(tmp_path)
    write_records(tmp_path / "mem1" / "pickup.ckptA", records[0], VOLUMES + SURFACES, step=36)
    with pytest.raises(ValueError, match="two pickups in one member's folder"):
        wk.open_ensemble("mem*/pickup.*", grid="run")
    with pytest.warns(UserWarning, match="2 different time steps"):
        wk.open_ensemble(["mem0/*", "mem1/pickup.ckptA.data"], grid="run")


def test_the_extra_is_named_if_it_is_absent(tmp_path, monkeypatch):
    write_run(tmp_path)
    monkeypatch.setitem(sys.modules, "MITgcmutils", None)
    with pytest.raises(ImportError, match=r"xr-wenkf\[mitgcm\]"):
        wk.open_ensemble(PICKUPS, grid="run")


@pytest.mark.parametrize("cartesian", [False, True])
def test_netcdf_pickups_are_analysed_alike_with_and_without_their_grid(cartesian, tmp_path):
    records = write_run(tmp_path, cartesian=cartesian)
    grid = netcdf_grid(cartesian)
    for number, planes in enumerate(records):
        fields = {
            "Temp": planes[6:9],
            "gTnm1": planes[12:15],
            "Eta": planes[18],
            "EtaH": planes[20],
        }
        variables = {name: (("Z", "Y", "X")[-v.ndim :], v) for name, v in fields.items()}
        xr.Dataset(variables, grid.coords, grid.attrs).to_netcdf(f"pickup{number}.nc")
    x, y = ("x", "y") if cartesian else ("lon", "lat")
    site = {x: grid.X.values[4], y: grid.Y.values[3], "depth": 40.0}
    row = site | {"sea_water_potential_temperature": 12.0}
    table = xr.Dataset.from_dataframe(pd.DataFrame([row]))
    method = wk.Local(radius="30 km" if cartesian else "600 km", update="square_root")
    bare, forecast = (wk.open_ensemble("pickup?.nc", grid=file) for file in (None, "grid.nc"))
    assert predict(forecast, **row) == pytest.approx(records[:, 7, 3, 4].mean(), rel=1e-12)
    analysis = forecast.wenkf.assimilate(table, error_std=0.1, method=method)
    expected = bare.wenkf.assimilate(table, error_std=0.1, method=method)
    np.testing.assert_allclose(analysis.Temp, expected.Temp, atol=1e-3)
    np.testing.assert_allclose(
        analysis.EtaH - forecast.EtaH, analysis.Eta - forecast.Eta, atol=1e-9
    )
    np.testing.assert_array_equal(analysis.gTnm1, forecast.gTnm1)
