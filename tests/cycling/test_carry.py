"""The carry file, from Python: resuming, repeating, its size, and what is refused."""

import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_wenkf as wk
from tests import rings
from xr_wenkf.cycling import carry_file

FROZEN = Path(__file__).parent / "carry_version_1.nc"


def observations(count):
    """An anchor, and an instrument with understated errors and a bias for each of its stations."""
    random, items = np.random.default_rng(0), []
    for truth in rings.nature(count):
        biased = rings.observe(truth + 0.5, 0.45, random, slice(1, None, 8))
        table = pd.DataFrame({"x": biased.x, "u": biased, "station": list("abc") * 4})
        items.append([rings.observe(truth, 0.3, random), wk.Observations(table, bias="station")])
    return items


DATA = observations(14)


def run(ensemble, data, carry=None, model=rings.model):
    options = {"error_std": 0.3, "update": "stochastic", "seed": 4}
    cycles = wk.cycle(ensemble, model, data, carry=carry, **options)
    return list(cycles), cycles.history


@pytest.fixture(scope="module")
def straight():
    return run(rings.start(), DATA)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "carry.nc"
    run(rings.start(), DATA[:12], path)
    return path


@pytest.fixture
def carry(saved, tmp_path):
    return Path(shutil.copy(saved, tmp_path))


@pytest.mark.parametrize("done", [12, 11])
def test_a_resumed_cycle_equals_a_straight_one_even_if_it_repeats_the_last(straight, carry, done):
    analyses, history = run(straight[0][done - 1], DATA[done:], carry)
    for found, expected in zip(analyses, straight[0][done:], strict=True):
        xr.testing.assert_equal(found, expected)
    xr.testing.assert_identical(history, straight[1])
    xr.testing.assert_equal(xr.load_dataset(carry), straight[1])
    assert straight[1].model_error[-1, 0] > 0


def test_an_earlier_forecast_is_refused(straight, carry):
    before = carry.read_bytes()
    with pytest.raises(ValueError, match=r"analysed in cycle 4\. .* is at cycle 12"):
        run(straight[0][2], DATA[3:], carry)
    assert carry.read_bytes() == before


@pytest.mark.parametrize(("step", "cycles"), [(1, 3), (0, 4)])
def test_a_date_that_advances_shows_a_repeat_whose_forecast_differs(tmp_path, step, cycles):
    def model(state):
        return rings.model(state).assign_coords(time=state.time + np.timedelta64(step, "D"))

    first, path = rings.start().assign_coords(time=np.datetime64("2020", "ns")), tmp_path / "c.nc"
    analyses = run(first, DATA[:3], path, model)[0]
    assert run(analyses[1] * 1.001, DATA[2:3], path, model)[1].sizes["cycle"] == cycles
    if step:
        with pytest.raises(ValueError, match="date is before"):
            run(analyses[0] * 1.001, DATA[1:2], path, model)


def test_the_size_is_bounded(straight, carry, monkeypatch):
    monkeypatch.setattr(carry_file, "MOST_RECORDS", 12)
    size = carry.stat().st_size
    run(straight[0][11], observations(26)[12:], carry)
    assert carry.stat().st_size < 1.02 * size
    assert xr.load_dataset(carry).cycle.values.tolist() == list(range(15, 27))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda ds: ds.isel(x=slice(90)), "another grid: 'u' had the dimensions {'x': 96}"),
        (
            lambda ds: ds.assign_coords(x=ds.x + 0.5),
            "another grid: 'u' had 0 in the coordinate 'x'",
        ),
        (lambda ds: ds.isel(x=slice(None, None, -1)), "another grid"),
        (lambda ds: ds.rename(u="a", v="b"), "another model"),
    ],
)
def test_another_grid_is_refused_with_the_cause(straight, carry, change, words):
    with pytest.raises(ValueError, match=words):
        run(change(straight[0][11]), DATA[12:], carry)


def test_fewer_members_fewer_variables_and_single_precision_are_the_same_grid(straight, carry):
    other = straight[0][11][["u"]].isel(member=slice(6)).astype("f4").transpose()
    assert run(other.assign_coords(x=other.x.astype("f4")), DATA[12:], carry)[1].cycle[-1] == 14


def test_damage_is_refused_or_changes_nothing(carry):
    whole, expected, refused = carry.read_bytes(), carry_file.load_carry(carry), 0
    for number, at in enumerate(range(0, len(whole), len(whole) // 40)):
        flipped = whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :]
        path = carry.with_name(f"{number}.nc")
        path.write_bytes(flipped if number % 4 else whole[:at])
        try:
            found = carry_file.load_carry(path)
        except ValueError as problem:
            refused += "is damaged" in str(problem)
            continue
        assert replace(found.state, increments={}) == replace(expected.state, increments={})
        assert found.history.identical(expected.history)
        np.testing.assert_array_equal(
            found.state.increments["u"][12], expected.state.increments["u"][12]
        )
    assert refused > 20


def test_another_file_and_a_later_version_are_refused_and_kept(carry, tmp_path):
    rings.start().to_netcdf(other := tmp_path / "members.nc")
    with netCDF4.Dataset(carry, "a") as file:
        file.wenkf_carry_version = 2
    for path, words in ((other, "is no carry file"), (carry, "version 2.*Upgrade")):
        before = path.read_bytes()
        with pytest.raises(ValueError, match=words):
            run(rings.start(), DATA, path)
        assert path.read_bytes() == before
    with pytest.raises(TypeError, match="carry must be the path"):
        run(rings.start(), DATA, True)


def test_the_frozen_file_of_version_1_opens_whole_and_is_resumed(tmp_path):
    """The file holds three cycles of `run` on `DATA`, which are simulated."""
    path = Path(shutil.copy(FROZEN, tmp_path))
    carry = carry_file.load_carry(path)
    assert (carry.state.cycles, carry.before.cycles, list(carry.state.increments["v"])) == (
        3,
        2,
        [1, 2, 3],
    )
    assert all(vars(carry.state.learnt).values()) and carry.state.noise["u"].variance > 0
    offset = carry.state.learnt.biases["", "u, error 0.3, with bias, 1 of 1", "offset"]
    assert offset.value == pytest.approx(0.5, abs=0.2)
    history = run(rings.start() * 0.9, DATA[3:4], path)[1]
    assert history.used.values.ravel().tolist() == [60] * 4 and history.model_error[-1, 0] > 0
    assert ("", "u, error 0.3, with bias, 1 of 1", "offset") in {
        name
        for name, estimate in carry_file.load_carry(path).state.learnt.biases.items()
        if not estimate.idle
    }


def test_the_last_analysis_is_a_forecast_only_at_a_later_date(tmp_path):
    def persist(state):
        return state.assign_coords(time=state.time + np.timedelta64(1, "D"))

    first, path = rings.start().assign_coords(time=np.datetime64("2020", "ns")), tmp_path / "c.nc"
    (analysis,), _ = run(first, DATA[:1], path, persist)
    with pytest.raises(ValueError, match="is the analysis of cycle 1"):
        run(analysis, DATA[:1], path, lambda state: state)
    assert run(analysis, DATA[1:2], path, persist)[1].sizes["cycle"] == 2


def test_two_cycles_on_one_file_do_not_erase_each_other(tmp_path):
    path = tmp_path / "carry.nc"
    one, other = (
        wk.cycle(rings.start(), rings.model, DATA, error_std=0.3, carry=path) for _ in "12"
    )
    next(one)
    with pytest.raises(RuntimeError, match="Another run has changed the carry file"):
        next(other)
    next(one)
    assert xr.load_dataset(path).sizes["cycle"] == 2


@pytest.mark.parametrize("chunks", [None, {"x": 10, "member": 3}])
def test_the_last_analysis_is_known_by_any_member_and_not_when_it_has_moved(tmp_path, chunks):
    (analysis,), _ = run(rings.start(), DATA[:1], path := tmp_path / "c.nc")
    fewer = analysis.isel(member=[4, 2, 0]).transpose()
    with pytest.raises(ValueError, match="is the analysis of cycle 1"):
        run(fewer.chunk(chunks) if chunks else fewer, DATA[:1], path, lambda state: state)
    assert run(analysis, DATA[1:2], path, lambda state: state.roll(x=1))[1].sizes["cycle"] == 2


@pytest.mark.parametrize("model", [lambda state: -state, lambda state: state.rename(u="v", v="u")])
def test_other_signs_or_swapped_variables_are_not_the_last_analysis(tmp_path, model):
    (analysis,), _ = run(rings.start(), DATA[:1], path := tmp_path / "c.nc")
    assert run(analysis, DATA[1:2], path, model)[1].sizes["cycle"] == 2


def test_a_link_to_the_carry_is_no_other_run(tmp_path):
    path = tmp_path / "carry.nc"
    cycles = wk.cycle(rings.start(), rings.model, DATA[:2], error_std=0.3, carry=path)
    for number, _ in enumerate(cycles):
        (tmp_path / f"backup{number}.nc").hardlink_to(path)
    assert xr.load_dataset(path).sizes["cycle"] == 2


@pytest.mark.filterwarnings("ignore:.*undeclared fill")
def test_the_last_analysis_is_known_however_its_gaps_are_marked(tmp_path):
    start = rings.start().where(lambda state: state.x != state.x[2])
    (analysis,), _ = run(start, DATA[:1], path := tmp_path / "c.nc", lambda state: state)
    unmasked = analysis.fillna(netCDF4.default_fillvals["f8"])
    with pytest.raises(ValueError, match="is the analysis of cycle 1"):
        run(unmasked, DATA[:1], path, lambda state: state)
