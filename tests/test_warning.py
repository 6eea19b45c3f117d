"""A warning names the user's own line, and is given once for each call."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, scattered, smooth
from xr_wenkf.cli.main import main
from xr_wenkf.io.members import sources


@pytest.mark.parametrize("door", ["assimilate", "cycle"])
def test_warnings_point_to_the_caller(door):
    ensemble = plane()
    data = scattered(ensemble, "u", 5).to_dataset()
    data["stray"] = data.u
    data = [data, data.u + 1e4]
    with pytest.warns(UserWarning, match="cannot be of|Ignoring") as caught:
        if door == "cycle":
            list(wk.cycle(ensemble, lambda state: state, [data], error_std=0.1))
        else:
            ensemble.wenkf.assimilate(data, error_std=0.1)
    assert [warning.filename for warning in caught] == [__file__] * 2


STATION = pd.DataFrame({"x": [5.0], "y": [5.0], "t": [1.0]})


def layers():
    values = smooth((4, 40, 10, 12), 3, seed=0)
    coords = {"y": np.arange(10.0), "x": np.arange(12.0)}
    return xr.Dataset({"t": (("member", "lev", "y", "x"), values)}, coords)


@pytest.mark.parametrize("lazy", [False, True])
def test_many_chunks_warn_once_in_each_call(lazy):
    ensemble = layers()
    for level in range(40):
        ensemble.t[0, level, 0, : 1 + level % 7] = np.nan
    ensemble = ensemble.chunk(lev=1) if lazy else ensemble
    for _ in range(2):
        with pytest.warns(UserWarning, match="missing in only some members") as caught:
            ensemble.wenkf.assimilate(STATION.assign(lev=3), error_std=1).compute()
        assert len(caught) == 1


def test_many_sets_warn_once():
    sets = [STATION.assign(lev=level, stray=1.0) for level in range(3)]
    with pytest.warns(UserWarning, match="Ignoring") as caught:
        layers().wenkf.assimilate(sets, error_std=1)
    assert len(caught) == 1


def write_members(folder):
    early = {"units": "seconds since 0001-01-01", "calendar": "proleptic_gregorian"}
    state = layers().isel(lev=0).assign(start=((), 0.0, early))
    for number in range(4):
        member = state.isel(member=number).assign_coords(time=("time", [60.0], early))
        member.to_netcdf(folder / f"mem{number}.nc")
    return str(folder / "mem*.nc")


def test_dates_of_year_one_give_no_warnings(tmp_path):
    files = write_members(tmp_path)
    with warnings.catch_warnings(record=True) as caught, wk.open_ensemble(files) as ensemble:
        warnings.simplefilter("always")
        ensemble.wenkf.assimilate(STATION, error_std=1).wenkf.write_members(tmp_path / "out")
        assert ensemble.start.values.item().year == 1
    assert not caught


def test_the_command_prints_a_warning_of_another_library_once(tmp_path, monkeypatch, capsys):
    open_file = sources.open_file

    def open_noisily(*arguments):
        warnings.warn("A remark on each file.", stacklevel=1)
        return open_file(*arguments)

    monkeypatch.setattr(sources, "open_file", open_noisily)
    assert main(["inspect", write_members(tmp_path)]) == 0
    assert capsys.readouterr().err.count("A remark") == 1
