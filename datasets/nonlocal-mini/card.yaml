name: nonlocal-mini
task: nonlocal
provenance: 'Simulated with jcm 3.0.0: a SPEEDY aquaplanet at T85 with 16 levels and a fixed equinox sun
  (datasets/recipes/aquaplanet_run.py), averaged over 4 x 4 blocks, thinned and rounded (datasets/recipes/aquaplanet_minis.py).'
licence: Apache-2.0
simulated: true
time_step: 10800.0
block_days: 1.5
notes: ['Blocks are 625 km wide at the equator and the run''s own cells 156 km. The subgrid scale is far
    coarser than the paper''s, so scores are not comparable with it.', 'The lowest 12 of the run''s 16
    levels, from 146 hPa down. There is no land, cloud water, daily cycle or season.', 'The splits are
    not in the paper''s proportions: test is long enough for a 30-day rollout.', 'A subset, without qT_sedimentation
    and diffusivity, which SPEEDY does not give.', 'qp_microphysics is the vapour that SPEEDY''s convection
    and condensation remove. Its column integral is the precipitation, but its profile holds convective
    transport too.', 'qp_microphysics, radiative_heating and precipitation are means over the step; the
    fluxes are instantaneous, and are those that T85 resolves.', 'The spectral model''s humidity is slightly
    negative somewhere in 31 % of val''s columns, mostly at the top level.', 'Values are rounded, which
    changes a target by under 2 % of its standard deviation.', 'Bootstrap blocks: on val, the autocorrelation of
    the linear baseline''s squared error, averaged over columns, is 0.72 after 3 hours, 0.33 after 6 and
    0.22 after 1.5 days.', 'It was a condition for choosing this data that on val mlp > linear > climatology
    in skill, and 3x3 beats one column. It is therefore no independent evidence for non-local inputs.']
warnings: []
regimes:
  latitude:
    description: 'distance from the equator: under 10, 20 to 40 degrees, and the rest'
    names: [deep-tropics, midlatitudes, elsewhere]
    edges: [10.0, 20.0, 40.0]
    classes: [0, 2, 1, 2]
  rain:
    description: 'true precipitation: under, between and over the training split''s 99.5th and 99.9th
      percentiles, 19.1 and 23.7 mm/day'
    names: [ordinary, heavy, extreme]
    edges: [19.1162109375, 23.73046875]
  midlatitude_rain:
    description: 'outside 20 to 40 degrees; and within that band alone, true precipitation: under, between
      and over the training split''s 99.5th and 99.9th percentiles, 14.5 and 22.4 mm/day'
    names: [elsewhere, ordinary, heavy, extreme]
    edges: [0.0, 14.501953125, 22.412109375]
format_version: 1
summary: Subgrid fluxes, rain formation and radiation on 3x3 columns of a simulated aquaplanet.
fingerprint: ca6d365ec8e2fc2469f18a5500da9a71c7bb39f7080deed83c9660cfb06a6dbd
splits: {train: 'days 1 to 33, every 3 hours: a strip of 16 x 5 scored columns, moved each day', val: 'days
    36 to 43, every 3 hours: a strip of 16 x 5 scored columns, moved each day', test: 'days 46 to 76,
    every 3 hours: a fixed strip of 16 x 2 scored columns, which the rollouts use too'}
