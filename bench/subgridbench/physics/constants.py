"""Physical constants in SI units, with E3SM's values, which ClimSim's scorer uses."""

GRAVITY = 9.80616  # m s-2
SPECIFIC_HEAT = 1004.64  # J kg-1 K-1, dry air at constant pressure
DRY_GAS_CONSTANT = 287.04  # J kg-1 K-1
VAPOUR_GAS_CONSTANT = 461.5  # J kg-1 K-1
LATENT_HEAT_VAPORISATION = 2.501e6  # J kg-1
LATENT_HEAT_FUSION = 3.337e5  # J kg-1
WATER_DENSITY = 1000.0  # kg m-3
EARTH_RADIUS = 6.37122e6  # m
REFERENCE_PRESSURE = 1e5  # Pa
DAY = 86400.0  # s
YEAR = 365  # days

# Cloud is all ice below the first temperature and all liquid above the second (K).
ALL_ICE_TEMPERATURE = 253.16
ALL_LIQUID_TEMPERATURE = 273.16
