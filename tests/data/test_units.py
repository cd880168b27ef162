"""Units are read as people spell them, and never as something else of the same dimension."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subgridbench import UserError
from subgridbench.data.units import convert, convert_water, convertible

SPELLINGS = {
    ("Pa", 100): "hPa|Hectopascal(hPa)|hectopascals|mb|MB|mbar|millibars|hP|HPA|[hPa]|100 Pa",
    ("Pa s-1", 1): "Pascal/s|Pascals/sec|Pascal s-1|Pa s**-1|PA/S|Pas-1|pa.s-1|pascal per second",
    ("Pa s-1", 1 / 36): "mb/hour|hPa/hr|hPa h-1|mb hr^-1",
    ("m s-1", 1): "m/s|M/S|ms-1|m s^{-1}|m s -1|meters per second|m\u00b7s\u207b\u00b9|m s\u22121",
    ("W m-2", 1): "W/m2|Wm-2|w/m^2|W/M**2|W m^(-2)|watts per square metre|W/m\u00b2|kg s^-3",
    ("kg kg-1", 1): "kg/kg|KG/KG|kgkg-1|Kg/Kg|1|(0 - 1)|unitless|kg_per_kg|g/g|",
    ("kg kg-1", 1e-3): "g/kg|gkg-1|gm/kg|grams per kilogram|1e-3|10^-3 kg/kg|0.001|g/kg (g/kg)",
    ("K s-1", 1 / 86400): "K/day|k/day|K d-1|deg K/day|degrees C per day|\u00b0C/day|C/day|K/24hr",
    ("kg kg-1 s-1", 1e-3 / 3600): "g/kg/hour|(g/kg)/hr|g kg-1 h-1|g/(kg h)|g/kg hr",
    ("kg m-2 s-1", 1): "kg/m2/s|kg/m^2s|kg/(m2*s)|kgm-2s-1|kg m**-2 s**-1|kg/m2 s|kg.m-2.s-1",
    ("m2 s-2", 1): "m2/s2|(m/s)^2|J/kg|m**2 s**-2|(m s-1)2",
    ("m", 1): "gpm|metres|Meter|geopotential meters|M",
    ("s-1", 1): "1/s|/s|per second|s^-1",
    ("K", 1): "kelvin|Kelvin|deg K|degrees_K|degK|deg_k|degrees Kelvin|\u212a",
    ("1", 0.01): "%|percent",
}


@pytest.mark.parametrize(("wanted", "factor"), SPELLINGS)
def test_each_spelling_gives_its_factor(wanted, factor):
    spellings = SPELLINGS[wanted, factor].split("|")
    found = {text: float(convert(np.ones(1), text, wanted, "x")[0]) for text in spellings}
    assert found == pytest.approx(dict.fromkeys(spellings, factor), rel=1e-12)


@pytest.mark.parametrize("text", ["degC", "C", "deg C", "degrees_Celsius", "\u00b0C", "celsius"])
def test_a_temperature_in_celsius_is_shifted(text):
    assert convert(np.array([10.0]), text, "K", "T") == pytest.approx(283.15)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("mol/mol", "kg kg-1"),
        ("kg/kg (x1000)", "kg kg-1"),
        ("hPa (Pa)", "Pa"),
        ("J m-2", "W m-2"),
        ("degrees", "K"),
        ("0 K", "K"),
        ("9^9^9^9", "1"),
        ("m" * 5000, "m"),
    ],
    ids=lambda text: text[:16],
)
def test_what_is_another_quantity_or_unclear_is_refused(text, wanted):
    with pytest.raises(UserError, match=r"x has units .* cannot be converted"):
        convert(np.ones(1), text, wanted, "x")


@given(st.text("mskgKPaW/*^-().0123 e", max_size=12))
def test_any_text_is_converted_or_refused(text):
    assert not convertible(text, "m s-1") or convert(np.ones(1), text, "m s-1", "u") > 0


def test_rain_is_a_depth_or_a_mass():
    assert convert_water(np.array([86.4]), "mm/day", "kg m-2 s-1", "P") == pytest.approx(1e-3)
    assert convert_water(np.array([1e-3]), "kg m-2 s-1", "m s-1", "P") == pytest.approx(1e-6)
