"""Biases that are carried over cycles, against those that the observations were simulated with."""

import numpy as np
import pandas as pd
import pytest

import xr_wenkf as wk
from tests.ensembles import line

ENSEMBLE = 0.05 * line(64, 8)[["u"]]


def table(random, rows, mean, **columns):
    x = random.uniform(0, 63, rows)
    return pd.DataFrame({"x": x, "u": mean + random.normal(0, 0.5, rows), **columns})


def carried_biases(data):
    cycles = wk.cycle(ENSEMBLE, lambda _: ENSEMBLE, data, error_std=0.5, method=wk.Local(8))
    return [analysis.history for analysis in cycles], cycles.history.bias.values[:, 0]


def pair(random, offset, model_bias=0.0):
    biased = wk.Observations(table(random, 6, offset + model_bias), bias=True)
    return [biased, table(random, 6, model_bias)]


def test_many_cycles_fit_an_offset_better_than_each_alone():
    random = np.random.default_rng(0)
    data = [pair(random, 1.0) for _ in range(24)]
    alone = np.array([carried_biases([item])[1][0] for item in data[-8:]])
    assert np.abs(carried_biases(data)[1][-8:] - 1).max() < 0.15 < np.std(alone)


def test_the_offset_follows_a_drift_and_a_jump():
    random = np.random.default_rng(1)
    offsets = [*np.linspace(1, 1.2, 16), -3, -3, -3]
    found = carried_biases([pair(random, offset) for offset in offsets])[1]
    assert found[15] == pytest.approx(1.15, abs=0.2)
    assert found[-1] == pytest.approx(-3, abs=0.5)


def test_a_cycle_without_its_anchor_does_not_blame_the_instrument_for_the_model():
    random = np.random.default_rng(2)
    data = [pair(random, 1.0) for _ in range(10)] + [pair(random, 1.0, 2.0)[:1]] * 4
    found = carried_biases(data)[1]
    assert found[-1] == pytest.approx(found[9], abs=0.05)


def test_a_slope_is_carried_though_its_predictor_has_another_range_in_each_cycle():
    random, data = np.random.default_rng(3), []
    for low in [0, 20, 40, 10, 30] * 3:
        angle = random.uniform(low, low + 30, 12)
        biased = table(random, 12, 1 + 0.05 * angle, angle=angle)
        data.append([wk.Observations(biased, bias="angle"), table(random, 12, 0)])
    texts, found = carried_biases(data)
    assert float(texts[-1].split("slope on angle ")[1][:7]) == pytest.approx(0.05, abs=0.012)
    assert found[-1] == pytest.approx(1 + 0.05 * angle.mean(), abs=0.2)


def test_an_instrument_does_not_inherit_the_bias_of_an_absent_one():
    random = np.random.default_rng(4)

    def sets(*offsets):
        biased = [wk.Observations(table(random, 40, offset), bias=True) for offset in offsets]
        return [*biased, table(random, 40, 0)]

    found = carried_biases([*(sets(0.5, 0.1) for _ in range(8)), sets(0.1)])[1]
    assert found[-1] == pytest.approx(0.1, abs=0.2)
