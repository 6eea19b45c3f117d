"""With several sets of positions on the same dimensions, each field takes its own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk

DIMS = "nj", "ni"
ROWS, COLUMNS = np.mgrid[:10, :12]
T, U, E, N = (0, 0), (0.5, 0.5), (0.5, 0), (0, 0.5)  # east and north of a cell's centre
CICE = {"ULON ULAT": U, "NLON NLAT": N, "TLON TLAT": T, "ELON ELAT": E}


def positions(sets, seed=0):
    variables = []
    for names, (east, north) in sets.items():
        lon, lat = names.split()
        variables.append((lon, (DIMS, 10.0 + COLUMNS + east, {"units": "degrees_east"})))
        variables.append((lat, (DIMS, 40.0 + ROWS + north, {"units": "degrees_north"})))
    order = np.random.default_rng(seed).permutation(len(variables))
    return dict(variables[number] for number in order)


def linear(point, **attrs):
    """Members whose mean is the longitude plus three times the latitude."""
    values = 10 + COLUMNS + point[0] + 3 * (40 + ROWS + point[1])
    return ("member", *DIMS), values + np.array([-1.0, 0, 1])[:, None, None], attrs


def assert_in_place(ensemble, name):
    table = pd.DataFrame({"lon": [14.2], "lat": [45.1], name: [150.0]})
    predicted = ensemble.wenkf.innovations(table, error_std=1).predicted
    np.testing.assert_allclose(predicted, 14.2 + 3 * 45.1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "sets",
    [
        CICE,
        {"ULONG ULAT": U, "TLONG TLAT": T},
        {"glamu gphiu": E, "glamt gphit": T, "nav_lon nav_lat": T},
        {"glamu gphiu": E, "nav_lon nav_lat": T},
        {"lon_u lat_u": E, "lon_rho lat_rho": T},
        {"CLONG CLAT": U, "XLONG_M XLAT_M": T},
        {"lon_corner lat_corner": U, "longitude latitude": T},
        {"lon_a lat_a": T, "lon_b lat_b": T},
    ],
    ids=" ".join,
)
def test_a_field_that_says_nothing_lies_at_the_centres(sets, seed):
    assert_in_place(xr.Dataset({"c": linear(T)}, positions(sets, seed)), "c")


@pytest.mark.parametrize("seed", range(4))
def test_a_field_lies_where_its_attribute_or_its_name_says(seed):
    fields = {"a": linear(N, coordinates="NLON NLAT time"), "u": linear(U)}
    fields["c"] = linear(T, coordinates=" ".join(CICE))  # as xarray writes it
    for name in fields:
        assert_in_place(xr.Dataset(fields, positions(CICE, seed)), name)


@pytest.mark.parametrize("name", ["TEMP_CUR", "UVEL_CUR"])
def test_a_restart_takes_its_positions_from_a_grid_file_by_its_description(name, tmp_path):
    state = xr.Dataset({"TEMP_CUR": linear(T), "SALT_CUR": linear(T), "UVEL_CUR": linear(U)})
    state.to_netcdf(tmp_path / "members.nc")
    xr.Dataset(positions({"ULONG ULAT": U, "TLONG TLAT": T})).to_netcdf(tmp_path / "grid.nc")
    with wk.open_ensemble(tmp_path / "members.nc", grid=tmp_path / "grid.nc") as ensemble:
        assert_in_place(ensemble, name)


def test_sets_that_cannot_be_told_apart_are_refused_until_one_is_labelled():
    ensemble = xr.Dataset({"c": linear(N)}, positions({"ELON ELAT": E, "NLON NLAT": N}))
    with pytest.raises(ValueError, match=r"'ELON', 'ELAT'.*'NLON', 'NLAT'.*label\(x="):
        assert_in_place(ensemble, "c")
    assert_in_place(ensemble.wenkf.label(x="NLON", y="NLAT"), "c")
