"""The sun's height and strength, for the present orbit and a year of 365 days."""

import numpy as np
from numpy.typing import ArrayLike

from subgridbench.coupled.truth import YEAR
from subgridbench.hosts.climsim.archive import Array

SOLAR_CONSTANT = 1360.4  # W m-2, the ratio of ClimSim's insolation to its zenith cosine at 1 AU
_ECCENTRICITY = 0.0167
_OBLIQUITY = np.deg2rad(23.44)
_PERIHELION = np.deg2rad(282.7)  # the sun's longitude at perihelion
_EQUINOX = 79.5  # days from the start of the year to noon on 21 March


def sunlight(days: ArrayLike, latitude: Array, longitude: Array) -> tuple[Array, Array]:
    """The cosine of the zenith angle (zero at night) and the insolation, as ([time,] column)."""
    time = np.asarray(days, float)[..., None]
    mean = 2 * np.pi * (time - _EQUINOX) / YEAR + 2 * _ECCENTRICITY * np.sin(_PERIHELION)
    anomaly = mean - _PERIHELION
    true = mean + _ECCENTRICITY * (2 * np.sin(anomaly) + 1.25 * _ECCENTRICITY * np.sin(2 * anomaly))
    nearness = (1 + _ECCENTRICITY * np.cos(true - _PERIHELION)) / (1 - _ECCENTRICITY**2)
    declination, north = np.arcsin(np.sin(_OBLIQUITY) * np.sin(true)), np.deg2rad(latitude)
    from_midnight = 2 * np.pi * time + np.deg2rad(longitude)
    cosine = np.sin(north) * np.sin(declination)
    cosine = (cosine - np.cos(north) * np.cos(declination) * np.cos(from_midnight)).clip(0)
    return cosine, SOLAR_CONSTANT * nearness**2 * cosine
