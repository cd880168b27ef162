format_version: 1
name: conventional
description: >-
  Conventional physics with no network: RRTMG radiation, Betts-Miller convection, grid-scale
  condensation and a simple cloud. A few constants are tuned on val.
# model.py takes the inputs back to physical units, and gives its outputs in them.
normalisation: {input_floor: 0, input_clip: null, targets: none}
options:
  # Five steps do not divide a day, so the calls go round the clock. They do divide the ten calls
  # that spin up a state, so the first step of a run computes its own radiation.
  radiation_steps: 5
  convection_hours: 8.0
  condensation_hours: 4.0
  condensation_humidity: 0.9
  cloud_hours: 24.0
  cloud_humidity: 0.7
  liquid_share: 0.015
  ice_share: 0.044
  half_cover_path: 0.1
sizes: {quick: {}, paper: {}}
