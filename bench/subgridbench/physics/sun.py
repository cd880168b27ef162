"""Sunlight at the top of the atmosphere."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SOLAR_CONSTANT = 1361.0  # W m-2

# Spencer's (1971) Fourier series in the angle of the year: the mean, then (cos, sin) pairs.
_DECLINATION = 0.006918, (-0.399912, 0.070257), (-0.006758, 0.000907), (-0.002697, 0.00148)
_EQUATION_OF_TIME = 0.000075, (0.001868, -0.032077), (-0.014615, -0.040849)
_INVERSE_SQUARE_DISTANCE = 1.00011, (0.034221, 0.00128), (0.000719, 0.000077)


def insolation(year: Array, day: Array, latitude: Array, longitude: Array) -> Array:
    """The instantaneous flux through a level surface, in W m-2.

    `year` and `day` are the fractions of the year and of the UTC day that have passed. Latitude
    and longitude are in degrees north and east.
    """

    def series(mean: float, *waves: tuple[float, float]) -> Array:
        angles = [2 * np.pi * number * year for number in range(1, len(waves) + 1)]
        terms = [a * np.cos(x) + b * np.sin(x) for x, (a, b) in zip(angles, waves, strict=True)]
        return np.asarray(mean + sum(terms))

    north, declination = np.radians(latitude), series(*_DECLINATION)
    hour_angle = 2 * np.pi * (day - 0.5) + np.radians(longitude) + series(*_EQUATION_OF_TIME)
    height = np.sin(north) * np.sin(declination)
    height = height + np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    return np.asarray(SOLAR_CONSTANT * series(*_INVERSE_SQUARE_DISTANCE) * height.clip(0))
