"""What CICE, Noah-MP and MITgcm need in order to start, in the analysis of their own restarts."""

import shutil

import numpy as np
import pytest
import xarray as xr

from xr_wenkf.cli.main import main

# In metres, by the formula of Lipscomb (2001) for five categories.
CATEGORIES = np.array([0, 0.6445072, 1.3914335, 2.4701793, 4.5672879, 999.9])[:, None, None]


@pytest.fixture
def analyse(real_data, tmp_path, monkeypatch):
    def run(model, flags):
        folder = shutil.copytree(
            real_data(f"restarts/{model}"), tmp_path / model, copy_function=shutil.copyfile
        )
        folder.chmod(0o755)
        for archive in folder.glob("*.tar.xz"):
            shutil.unpack_archive(archive, folder, filter="data")
        monkeypatch.chdir(folder)
        files = sorted(str(path.relative_to(folder)) for path in folder.glob("mem*/*"))
        assert main(["assimilate", *files, "-o", "out/", "-q", "--seed", "1", *flags.split()]) == 0
        return (
            xr.concat([xr.load_dataset(root / file, decode_cf=False) for file in files], "member")
            for root in (folder, folder / "out")
        )

    return run


def test_the_ice_of_cice_stays_in_its_categories_and_keeps_its_tracers(analyse):
    old, new = analyse("cice", "--grid grid.nc --obs obs1.csv --carry carry.nc")
    has_ice = new.aicen > 0
    assert abs(new.aicen - old.aicen).max() > 0.1 and new.aicen.sum("ncat").max() <= 1 + 1e-11
    thickness = (new.vicen / new.aicen.where(has_ice)).values
    assert not ((thickness <= CATEGORIES[:-1]) | (thickness >= CATEGORIES[1:])).any()
    assert not new.vicen.where(~has_ice, 0).any() and not new.vsnon.where(~has_ice, 0).any()
    assert new.sice001.where(has_ice).min() >= old.sice001.where(old.aicen > 0).min()
    assert new.qsno001.where(new.vsnon > 0).max() <= -330 * 3.34e5
    assert "uvel >=" not in new.history and "aicen <= 1" in new.history


@pytest.mark.parametrize("observations", ["swe.csv", "dep.csv"])
def test_the_snow_of_noahmp_agrees_with_its_layers(analyse, observations):
    old, new = analyse("noahmp", f"--grid setup.nc --obs {observations}")
    is_layered = (new.ISNOW < 0) & (new.SNICE >= 0).all("snow_layers")  # and not water
    assert abs(new.SNEQV - old.SNEQV).max() > 1 and new.SNEQV.where(is_layered).min() > 0
    water = (new.SNICE + new.SNLIQ).sum("snow_layers")
    assert abs(water - new.SNEQV).where(is_layered).max() < 1e-4
    assert abs(new.ZSNSO.isel(sosn_layers=2) + new.SNOWH).where(is_layered).max() < 1e-6
    soil = [
        state.ZSNSO.isel(sosn_layers=slice(2, None)).diff("sosn_layers") for state in (old, new)
    ]
    xr.testing.assert_allclose(*soil, atol=1e-6)
    assert new.SMC.max() <= 0.484


def test_the_basin_of_mitgcm_keeps_its_water(analyse):
    old, new = analyse("mitgcm", "--grid grid.nc --obs obs1.csv")
    change = (new.Eta - old.Eta).weighted(np.cos(np.radians(new.Y)))
    assert abs(change.mean(["Y", "X"])).max() < 1e-9 < 1e-3 < abs(new.Eta - old.Eta).max()
    xr.testing.assert_allclose(new.EtaH - old.EtaH, new.Eta - old.Eta, atol=1e-12)
