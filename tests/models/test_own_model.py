"""A model that is not shipped, in plain HDF5 with groups, halos and time levels."""

import re
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import smooth
from xr_wenkf.cli.main import main

FROZEN = Path(__file__).with_name("lake_version_1.toml")
MEMBERS, INNER = 8, np.s_[1:-1, 1:-1]
EAST, NORTH = np.meshgrid(
    6 + 0.01 * np.arange(-1, 15), 46 + 0.01 * np.arange(-1, 11), indexing="ij"
)


def with_halos(values):
    """The lake goes round in i, and its halos in j repeat the edge."""
    rest = [(0, 0)] * (values.ndim - 2)
    return np.pad(np.pad(values, [(1, 1), (0, 0), *rest], "wrap"), [(0, 0), (1, 1), *rest], "edge")


def write_lake(path, seed):
    wave, other = smooth((2, 14, 10, 5), 3, seed=seed)
    level, wtemp = 0.1 * wave[..., -1], 8 + 2 * np.arange(5) + wave
    thick = 0.5 + np.exp(wave + 0.5 * other)
    thick = 0.5 + (thick - 0.5) * ((17.5 + level) / (thick - 0.5).sum(-1))[..., None]
    ice = np.exp(other[..., :2] - wave[..., -1:])
    fields = {
        "thick": thick,
        "level": level,
        "dens": 1000 - 0.007 * (wtemp - 4) ** 2,
        "oxy": 13.9 - 0.2 * wtemp - 0.1 * abs(other),
        "ice": ice / (0.02 + ice.sum(-1, keepdims=True)),
        "swell": 5 * wave[..., -1] % 360,
        "tend": other,
        "total": 50 + wave[..., 0],
    }
    fields["oxy"][3, 3] = -77
    now = 1 + seed % 2
    steps = [wtemp - 0.25, wtemp - 0.25, 0 * wtemp + 99]
    steps[now - 1] = wtemp
    with h5py.File(path, "w") as file:
        file.attrs["ymd"] = 20240229
        file["state/wtemp"], file["state/now"] = np.array(list(map(with_halos, steps))), now
        for name, values in fields.items():
            file.create_dataset(f"state/{name}", data=with_halos(values), compression="gzip")
        file["mesh/east"], file["mesh/north"], file["log/wtemp"] = EAST, NORTH, wtemp + seed


def read(path):
    with h5py.File(path) as file:
        return {
            f"{name}" if group == "state" else f"{group}/{name}": dataset[()]
            for group in file
            for name, dataset in file[group].items()
        }


@pytest.fixture
def lake(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(MEMBERS):
        write_lake(f"lake{seed}.h5", seed)
    rows = {"lon": [6.0, 6.04, 6.09], "lat": [46.0, 46.05, 46.08], "depth": 0.0}
    rows |= {"time": "2024-02-29T03:00", "sea_water_temperature (K)": [291.0, 287.5, 290.7]}
    pd.DataFrame(rows).to_csv("obs.csv", index=False)
    return f"assimilate lake*.h5 --obs obs.csv --error-std 0.2 --model {FROZEN} --vertical-radius 2"


def test_the_restarts_come_back_under_every_rule_of_the_frozen_description(lake, capsys):
    assert main(f"{lake} -o out/ --increments inc --diagnostics d.csv".split()) == 0
    said = capsys.readouterr()
    assert "warning" not in said.err
    assert re.search(
        r"kept sum\(thick, kk\) in step with level.*\nderived dens, wtemp_previous", said.out
    )
    olds = [read(f"lake{seed}.h5") for seed in range(MEMBERS)]
    thin = np.any([old["thick"] <= 2 for old in olds], 0)
    top = np.mean([old["wtemp"][old["now"] - 1][..., -1] for old in olds], 0)
    expected = np.array([291.0, 287.5, 290.7]) - 273.15 - top[[1, 5, 10], [1, 6, 9]]
    np.testing.assert_allclose(pd.read_csv("d.csv").o_minus_b, expected, atol=1e-6)
    for seed, old in enumerate(olds):
        new, increments, now = (
            read(f"out/lake{seed}.h5"),
            read(f"inc/lake{seed}.h5"),
            old["now"] - 1,
        )
        change, wtemp = new["wtemp"] - old["wtemp"], new["wtemp"][now]
        assert abs(change[now]).max() > 0.5
        np.testing.assert_allclose(change[1 - now], change[now], atol=1e-12)
        assert not change[2].any()
        np.testing.assert_allclose(new["dens"], 1000 - 0.007 * (wtemp - 4) ** 2, rtol=1e-14)
        np.testing.assert_allclose(new["thick"].sum(-1) - new["level"], 20, rtol=1e-14)
        assert new["thick"].min() >= 0.5
        assert new["ice"].min() >= 0
        assert new["ice"].sum(-1).max() <= 1
        assert (new["oxy"] <= 14 - 0.2 * wtemp).all()
        assert (new["oxy"][thin] <= old["oxy"][thin]).all()  # only its bound may move it there
        assert (new["oxy"][4, 4] == -77).all()
        assert abs((new["swell"] + 180) % 360 - 180).max() < 40
        assert abs(increments["swell"]).max() < 40
        for name in ("thick", "level", "dens", "ice", "oxy"):
            assert (new[name] != old[name]).any()
            np.testing.assert_array_equal(new[name], with_halos(new[name][INNER]))
            np.testing.assert_allclose(increments[name], new[name] - old[name], atol=1e-12)
        for name in ("tend", "total", "now", "mesh/east", "log/wtemp"):
            np.testing.assert_array_equal(new[name], old[name])
        np.testing.assert_allclose(increments["wtemp"], change, atol=1e-12)
        assert not increments["tend"].any()
        assert new.keys() == old.keys()


def test_the_description_travels_with_the_ensemble(lake):
    assert main(f"{lake} -o whole.nc -q".split()) == 0
    for ensemble in (wk.open_ensemble("lake*.h5", model=FROZEN), wk.open_ensemble("whole.nc")):
        with ensemble:
            assert ensemble.valid_time == np.datetime64("2024-02-29")
            assert ensemble.wenkf.layout.grid_of("wtemp").periodic == ("i",)
            row = xr.DataArray(16.0, {"lon": 6.0, "lat": 46.0}, name="sea_surface_temperature")
            table = ensemble.wenkf.innovations(row, error_std=1)
            np.testing.assert_allclose(table.predicted, ensemble.wtemp[:, 0, 0, -1].mean())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            '"oxy", "ice"',
            '"oxi", "ice"',
            "state names 'oxi', which the files lack. Did you mean 'oxy'",
        ),
        ("(wtemp - 4)", "(temp - 4)", "derived.dens names 'temp'"),
        ("(wtemp - 4)", "(ice - 4)", r"derived.dens = .* has the dimension 'sort'"),
        ('longitude = "east"', 'longitude = "lon"', "grid.longitude names 'lon'"),
        ('along = "sort"', 'along = "kk"', "sums.ice.along must be among .* has no 'kk'"),
        ('along = "sort", ', "", "sums.ice.along must be among .* has no levels"),
        ('"i|j" = 1', '"i|jj" = 1', "halos names 'jj'"),
        ("[derived]", '[derived]\ntend = "dens"\nwtemp = "tend"', "is derived from itself"),
        ('follows = "level"', 'follows = "ice"', "sums.thick.follows has the dimension 'sort'"),
        ("cumsum(thick)", "cumsum(level)", "levels.depth = .* works along a dimension"),
        ('["i", "j", "sort"]', '["i", "j", "kk"]', "dimensions.* does not fit"),
        ('"i|j" = 1', '"i|j" = 6', "halos: 'j' has 12 entries"),
        ('"i|j" = 1', '"x|y" = 1', "halos names 'x'"),
        ("now - 1", "now + 2", "time_levels.step.present = 'now \\+ 2' is 3"),
        ("now - 1", "tau", "time_levels.step.present names 'tau'"),
        ('["state", "mesh"]', '["core"]', r"groups = \['core'\], which lake0.h5 lacks"),
        ('"wtemp", "now"', '"salt"', "recognize = .* does not fit lake0.h5"),
        ("[derived]", "[derive]", r"own.toml: unknown key derive. Did you mean 'derived'"),
    ],
)
def test_a_description_that_does_not_fit_the_files_names_its_key(lake, capsys, old, new, words):
    Path("own.toml").write_text(FROZEN.read_text().replace(old, new))
    assert main(f"{lake} --model own.toml -o out/".split()) == 2
    assert re.search(words, capsys.readouterr().err)
    assert not Path("out").exists()


def run_with(lake, *changes):
    """The first member before and after, with some lines of the description changed."""
    text = FROZEN.read_text()
    for old, new in changes:
        text = text.replace(old, new)
    Path("own.toml").write_text(text)
    assert main(f"{lake} --model own.toml -o out/".split()) == 0
    return read("lake0.h5"), read("out/lake0.h5")


def test_a_fixed_variable_stays_on_all_its_time_levels_and_is_warned_of(lake, capsys):
    old, new = run_with(lake, ('["total"]', '["wtemp"]'), ('"leave"', '"analyse"'))
    assert "'wtemp' is observed, but" in capsys.readouterr().err
    np.testing.assert_array_equal(new["wtemp"], old["wtemp"])
    assert (new["total"] != old["total"]).any()


def test_what_an_observed_formula_reads_is_analysed_and_entries_may_come_in_any_order(lake):
    changes = ('["wtemp", "thick', '["thick'), ('ure = "wtemp"', 'ure = "wtemp + 0"')
    units = '"wtemp|sea_surface_temperature"', '"wtemp|sea_.*"'
    old, new = run_with(lake, *changes, units, ("[derived]", '[derived]\ntend = "2 * dens"'))
    assert abs(new["dens"] - old["dens"]).max() > 0.1
    np.testing.assert_allclose(
        new["tend"] - old["tend"], 2 * (new["dens"] - old["dens"]), atol=1e-9
    )


def test_a_found_sum_follows_a_derived_variable(lake):
    changes = (
        ('thick = { follows = "level" }', ""),
        ("[derived]", '[derived]\nlevel = "0.1 * surface(wtemp)"'),
    )
    old, new = run_with(lake, *changes)
    assert abs(new["level"] - old["level"]).max() > 0.05
    np.testing.assert_allclose(new["thick"].sum(-1) - new["level"], 20)


def test_inspect_drafts_a_description_that_opens_the_files(lake, capsys):
    assert main(["inspect", "lake*.h5"]) == 2
    assert "No shipped model fits" in capsys.readouterr().out
    assert main(["inspect", "lake*.h5", "--draft"]) == 0
    draft = capsys.readouterr().out
    assert tomllib.loads(draft)["groups"] == ["state"]
    assert {"wtemp", "thick"} < set(tomllib.loads(draft)["state"])
    for key, size in (("x", 16), ("y", 12)):
        draft = re.sub(f"# {key} = .*", f'{key} = "dim._of_{size}"', draft)
    Path("draft.toml").write_text(draft, encoding="utf-16")
    assert main(["inspect", "lake*.h5", "--model", "draft.toml"]) == 0
    assert re.search(r"model +My model(.|\n)*analysed +dens", capsys.readouterr().out)


def test_a_name_that_is_no_model_is_refused_with_the_nearest(sample):
    with pytest.raises(FileNotFoundError, match=r"no shipped model. Did you mean 'mom6'"):
        wk.open_ensemble(sample / "forecast/*.nc", model="MOM")
