"""The history over cycles, against the same figures computed from the members."""

import numpy as np
import pandas as pd
import pytest

import xr_wenkf as wk
from tests import rings
from tests.ensembles import points

DAY = np.timedelta64(1, "D")


def dated_model(state):
    return rings.model(state).assign_coords(time=state.time + DAY)


@pytest.fixture(scope="module")
def twin():
    first = rings.start().assign_coords(time=np.datetime64("2020-01-01", "ns"))
    u = [rings.observe(truth, 0.3, np.random.default_rng(0)) for truth in rings.nature(4)]
    data = [u[0], None, [u[2], points("v", [0.1, 0.2, np.nan], x=[3.0, 50, 70])], u[3]]
    cycles = wk.cycle(first, dated_model, data, error_std=0.3)
    return list(cycles), u, cycles.history


def test_the_figures_are_those_of_the_members(twin):
    analyses, u, history = twin
    figures = history.sel(variable="u", cycle=3)
    states = {"b": dated_model(analyses[2]), "a": analyses[3]}
    for (letter, state), kind in zip(states.items(), ("forecast", "analysis"), strict=True):
        at = state.u.sel(x=u[3].x.values)
        departures = u[3].values - at.mean("member").values
        expected = departures.mean(), np.sqrt(np.mean(departures**2))
        found = figures[f"o_minus_{letter}_mean"], figures[f"o_minus_{letter}_rms"]
        np.testing.assert_allclose(found, expected, atol=1e-5)
        spread = np.sqrt(at.var("member", ddof=1).mean())
        np.testing.assert_allclose(figures[f"{kind}_spread"], spread, rtol=1e-4)
    assert f"adaptive:{float(figures.inflation):.4f}" in analyses[3].history
    assert f"radius={float(figures.radius):.1f}" in analyses[3].history


def test_only_analyses_are_listed_with_their_times_and_rows(twin):
    history = twin[2]
    assert pd.DatetimeIndex(history.time).day.tolist() == [2, 4, 5]
    assert history.used.values.tolist() == [[48, 0], [48, 2], [48, 0]]
    assert history.o_minus_b_rms.sel(variable="v").notnull().values.tolist() == [False, True, False]


def test_the_plot_has_a_row_for_each_variable(twin):
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = twin[2].wenkf.plot.history()
    np.testing.assert_array_equal(figure.axes[4].lines[0].get_ydata(), twin[2].o_minus_b_rms[:, 1])
    assert len(twin[2].wenkf.plot.history("v").axes) == len(figure.axes) - 4
    plt.close("all")
    with pytest.raises(ValueError, match="'w' is not among the observed"):
        twin[2].wenkf.plot.history("w")
    with pytest.raises(ValueError, match="draws the history of"):
        rings.start().wenkf.plot.history()


def test_before_the_first_analysis_the_history_is_empty():
    cycles = wk.cycle(rings.start(), rings.model, [None, []])
    assert cycles.history.sizes == {"cycle": 0, "variable": 0}
    with pytest.warns(UserWarning, match="none was given"):
        list(cycles)
    assert cycles.history.sizes == {"cycle": 1, "variable": 0}
