"""What a quantity is gives its bounds, even if no member comes near them."""

import math

import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk
from tests.ensembles import plane, scattered
from tests.laws.cases import Case
from xr_wenkf.metadata.ranges import find_physical_range

AMOUNT, FRACTION, FREE = (0, math.inf), (0, 1), (-math.inf, math.inf)


@pytest.mark.parametrize(
    ("standard", "units", "ends"),
    [
        ("specific_humidity", "1", AMOUNT),
        ("relative_humidity", "%", AMOUNT),
        ("mole_concentration_of_nitrate_in_sea_water", "mmol m-3", AMOUNT),
        ("mole_fraction_of_ozone_in_air", "1e-9", AMOUNT),
        ("wind_speed_of_gust", "m s-1", AMOUNT),
        ("surface_snow_amount", "kg m-2", AMOUNT),
        ("cell_thickness", "m", AMOUNT),
        ("precipitation_flux", "kg m-2 s-1", AMOUNT),
        ("water_volume_transport_in_river_channel", "m3 s-1", AMOUNT),
        ("sea_ice_area_fraction", "1", FRACTION),
        ("volume_fraction_of_condensed_water_in_soil", "m3 m-3", FRACTION),
        ("cloud_area_fraction", "%", (0, 100)),
        ("tendency_of_specific_humidity", "s-1", FREE),
        ("water_evaporation_amount", "kg m-2", FREE),
        ("change_over_time_in_sea_water_salinity", "1e-3", FREE),
        ("log10_size_interval_based_number_size_distribution_of_aerosol", "m-3", FREE),
        ("x_wind_gust", "m s-1", FREE),
        ("virtual_salt_flux_into_sea_water_due_to_rainfall", "kg m-2 s-1", FREE),
        ("mass_concentration_of_chlorophyll_in_sea_water", "log10(mg m-3)", FREE),
        ("eastward_wind", "m s-1", FREE),
        ("air_temperature", "degC", FREE),
        ("ocean_volume_transport_across_line", "m3 s-1", FREE),
    ],
)
def test_the_range_of_a_standard_name(standard, units, ends):
    assert find_physical_range("c", {"standard_name": standard, "units": units})[:2] == ends


@pytest.mark.parametrize(
    ("name", "attrs", "ends"),
    [
        ("hus", {}, AMOUNT),
        ("chl", {}, AMOUNT),
        ("siconc", {}, FRACTION),
        ("total_precipitation_6hr", {}, AMOUNT),
        ("pr", {"long_name": "Bias-corrected precipitation"}, AMOUNT),
        ("swe", {"long_name": "SWE (mm)"}, AMOUNT),
        ("qv", {"long_name": "Water vapor"}, AMOUNT),
        ("precip_mm", {}, AMOUNT),
        ("error_chl", {}, FREE),
        ("sd", {"long_name": "strain deformation"}, FREE),
        ("ws", {"long_name": "wind stress curl"}, FREE),
        ("sm", {"long_name": "Volumetric soil water"}, AMOUNT),
        ("log_chl", {}, FREE),
        ("entrainment", {}, FREE),
        ("tp", {"units": "degC"}, FREE),
        ("Qg", {"long_name": "ground heat flux"}, FREE),
        ("uz", {"long_name": "zonal wind speed"}, FREE),
        ("spi", {"long_name": "Standardized precipitation index"}, FREE),
    ],
)
def test_the_range_of_a_usual_name(name, attrs, ends):
    assert find_physical_range(name, attrs)[:2] == ends


def test_the_tighter_of_a_named_and_a_found_floor_holds():
    case = Case(0)
    state = case.state(
        layer=((0.5 + case.wave()).clip(0.125), {"standard_name": "cell_thickness"}),
        ssrd=(case.wave().clip(0), {"long_name": "Surface solar radiation downwards"}),
        vice=case.wave().clip(0),
        noisy=(1 + case.wave(), {"standard_name": "surface_snow_amount"}),
    )
    least = case.analyse(state).isel(depth=0).min()
    assert (least.layer, least.ssrd, least.vice, least.noisy) == (0.125, 0, 0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_and_keep_the_mean(seed):
    case = Case(seed)
    state = case.state(
        vapour=(np.exp(case.wave()), {"standard_name": "specific_humidity"}),
        chl=np.exp(case.wave()),
        siconc=1 / (1 + np.exp(-2 * case.wave())),
    )
    kept, plain = case.both(state)
    for name, ends in {"vapour": AMOUNT, "chl": AMOUNT, "siconc": FRACTION}.items():
        assert plain[name].min() < 0
        xr.testing.assert_equal(kept[name], kept[name].clip(*ends))
        expected = plain[name].mean("member").clip(*ends)
        xr.testing.assert_allclose(kept[name].mean("member"), expected, atol=1e-4)


def test_a_name_gives_way_to_members_that_are_something_else():
    case = Case(0)
    state = case.state(
        chl=case.wave() + 2,  # a logarithm, which is mostly positive
        cover=(50 + 5 * case.wave(), {"standard_name": "sea_ice_area_fraction"}),
    )
    xr.testing.assert_equal(*case.both(state))


def test_bounds_hold_after_the_noise_of_a_cycle():
    forecast = np.exp(plane()[["u"]]).rename(u="chl")
    data = [0.1 * abs(scattered(forecast, "chl", 40, seed)) for seed in range(4)]
    cycle = wk.cycle(forecast, lambda state: state + 0.3 * forecast, data, error_std=0.05, seed=0)
    assert [float(analysis.chl.min()) for analysis in cycle] == [0] * 4
