"""Members that are several files or groups come back in their own layout."""

from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import points, volume
from xr_wenkf.cli.main import main
from xr_wenkf.io.members import patching

STATE = volume(members=4).assign(ps=lambda state: 2 * state.t.isel(level=0, drop=True))
STATE["soil"] = STATE.t.isel(level=[0, 1]).rename(level="layer").drop_vars("layer")
DATA = points("ps", 3.0, x=4, y=5)
OPTIONS = {"error_std": 0.2, "method": wk.Local(6, update="denkf")}
EXPECTED = STATE.wenkf.assimilate(DATA, **OPTIONS)
SPLIT = {"res.nc": ["t"], "res_1.nc": ["ps"], "res_2.nc": ["soil"]}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name):
    """Write each kind of file of each member, under the path that `name` gives it."""
    for number in range(4):
        for kind, variables in SPLIT.items():
            path = Path(name.format(number=number, kind=kind))
            path.parent.mkdir(exist_ok=True)
            part = STATE[variables].isel(member=number, drop=True)
            # The soil's file has a dimension of the same name as the air's, but of another size.
            part.rename({"layer": "level"} if "layer" in part.dims else {}).to_netcdf(path)


def check(name):
    for number in range(4):
        for kind, variables in SPLIT.items():
            written = xr.load_dataset(name.format(number=number, kind=kind))
            assert list(written) == variables
            np.testing.assert_allclose(written[variables[0]], EXPECTED[variables[0]][number])


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("mem{number}/{kind}", "mem*/res*.nc"),
        ("mem{number}/{kind}", "mem*"),
        ("mem{number}/{kind}", ["mem*/res_1.nc", "mem*/res.nc", "mem*/res_2.nc"]),
        ("mem{number}/run{number}.{kind}", "mem*/*.nc"),
        ("m{number}.{kind}", "m*.nc"),
        ("{kind}.{number:04}", "res*"),
    ],
)
def test_several_files_give_the_analysis_of_one(name, pattern):
    save(name)
    with wk.open_ensemble(pattern) as ensemble:
        ensemble.wenkf.assimilate(DATA, **OPTIONS).isel(member=[2, 0, 3, 1]).wenkf.write_members(
            "out"
        )
    check(f"out/{name.split('/')[-1] if 'run' in name else name}")


def test_the_other_files_of_a_folder_are_copied():
    save("mem{number}/{kind}")
    for number in range(4):
        Path(f"mem{number}/coupler.res").write_text(f"clock of {number}")
    DATA.to_netcdf("obs.nc")
    assert main("assimilate mem0 mem1 mem2 mem3 --obs obs.nc --error-std 1 -q -o out/".split()) == 0  # noqa: SIM905
    assert Path("out/mem2/coupler.res").read_text() == "clock of 2"
    assert not xr.load_dataset("out/mem2/res.nc").t.equals(xr.load_dataset("mem2/res.nc").t)


def test_groups_are_read_and_written_where_the_root_has_no_field():
    for number in range(4):
        member = STATE.isel(member=number, drop=True)
        member[["x", "y"]].to_netcdf(path := f"m{number}.nc")
        for group, name in (("air", "t"), ("surface/sea", "ps"), ("surface", "soil")):
            member[[name]].to_netcdf(path, "a", group=group)
    with wk.open_ensemble("m*.nc") as ensemble:
        ensemble.wenkf.assimilate(DATA, **OPTIONS).wenkf.write_members("out")
    with netCDF4.Dataset("out/m3.nc") as file:
        np.testing.assert_allclose(file["surface/sea/ps"][:], EXPECTED.ps[3])
        np.testing.assert_allclose(file["air/t"][:], EXPECTED.t[3])


def test_two_files_may_use_one_name_for_the_same_field_or_for_two():
    for number in range(4):
        member = STATE.isel(member=number, drop=True)
        member[["t", "ps", "soil"]].to_netcdf(f"m{number}.air.nc")
        others = {name: member.ps + n for n, name in enumerate("abc")}
        member[["ps"]].assign(t=-member.ps, **others).to_netcdf(f"m{number}.sea.nc")
    with wk.open_ensemble("m*.nc") as ensemble:
        ensemble.wenkf.assimilate(DATA, laws=False, **OPTIONS).wenkf.write_members("out")
    air, sea = (xr.load_dataset(f"out/m1.{kind}.nc") for kind in ("air", "sea"))
    np.testing.assert_allclose([air.ps, sea.ps, -sea.t], [EXPECTED.ps[1]] * 3)
    np.testing.assert_allclose(air.t, EXPECTED.t[1])
    (xr.load_dataset("m2.sea.nc") + 1).to_netcdf("m2.sea.nc")
    with pytest.raises(ValueError, match=r"'ps' differs between m2\.air\.nc and m2\.sea\.nc"):
        wk.open_ensemble("m*.nc")


@pytest.mark.parametrize("name", ["mem{number}/{kind}", "m{number}.{kind}"])
def test_a_member_that_lacks_a_file_is_refused(name):
    save(name)
    Path(name.format(number=2, kind="res_1.nc")).unlink()
    with pytest.raises(ValueError, match=r"mem2 lacks a file with|give each member the same ones"):
        wk.open_ensemble(name.format(number="*", kind="*"))


def test_files_whose_names_do_not_pair_up_are_refused():
    save("m{number}.{kind}")
    Path("m1.res_1.nc").rename("m7.res_1.nc")
    with pytest.raises(ValueError, match="in a folder of its own"):
        wk.open_ensemble("m*.nc")


@pytest.mark.parametrize(
    "mark",
    [
        lambda part, n: part.assign_attrs(DOMAIN_position_first=[1 + 7 * n, 1]),
        lambda part, n: part.drop_vars("x").assign_attrs({"WEST-EAST_PATCH_START_UNSTAG": 7 * n}),
        lambda part, n: part.drop_vars("x").assign_attrs(partition=[n, 2, 7 * n, 1]),
        lambda part, n: part.assign_coords(x=part.x.assign_attrs(domain_decomposition=[1, 14, n])),
        lambda part, n: part,
    ],
    ids=["NEMO", "WRF", "ROMS", "FMS", "unmarked"],
)
@pytest.mark.parametrize("pattern", ["mem*/res.nc.*", "mem*"])
@pytest.mark.filterwarnings("ignore:.*taken for two members")
def test_one_file_for_each_processor_is_refused_with_the_remedy(mark, pattern):
    for number in range(4):
        Path(f"mem{number}").mkdir()
        for n in range(2):
            part = STATE.isel(member=number, x=slice(7 * n, 7 * n + 7), drop=True)
            mark(part, n).to_netcdf(f"mem{number}/res.nc.{n:04}")
    with pytest.raises(ValueError, match=r"processor.*Rebuild each member"):
        wk.open_ensemble(pattern)


def test_a_failure_in_the_last_file_leaves_no_output_and_every_forecast(monkeypatch):
    save("mem{number}/{kind}")
    before = {path: path.read_bytes() for path in Path().rglob("*.nc")}

    def fail(slot, *rest, write=patching.write_block):
        if slot.original == Path("mem3/res_2.nc").absolute():
            raise OSError("the disk is gone")
        write(slot, *rest)

    monkeypatch.setattr(patching, "write_block", fail)
    with wk.open_ensemble("mem*") as ensemble, pytest.raises(OSError, match="the disk is gone"):
        ensemble.wenkf.assimilate(DATA, **OPTIONS).wenkf.write_members("out")
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
