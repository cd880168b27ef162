name: aquaplanet-mini
task: aquaplanet
provenance: 'Simulated with jcm 3.0.0: a SPEEDY aquaplanet at T85 with 16 levels and a fixed equinox sun
  (datasets/recipes/aquaplanet_run.py), averaged over 4 x 4 blocks, thinned and rounded (datasets/recipes/aquaplanet_minis.py).'
licence: Apache-2.0
simulated: true
time_step: 10800.0
block_days: 2.5
notes: ['Blocks are 625 km wide at the equator and the run''s own cells 156 km. The subgrid scale is far
    coarser than the paper''s, so scores are not comparable with it.', 'The lowest 12 of the run''s 16
    levels, from 146 hPa down. There is no land, cloud water, daily cycle or season.', 'The splits are
    not in the paper''s proportions: test is long enough for a 30-day rollout.', 'Q1 and Q2 hold horizontal
    subgrid transport and the error of the coarse advection, beside SPEEDY''s physics. On val, the precipitation
    that the true Q2 implies is negative in 30 % of samples, and its correlation with the run''s own is
    0.69.', SHF and LHF are means over the step. SOLIN depends on latitude alone., 'Values are rounded:
    the stored budgets close to 3 % of the standard deviation of Q1 and Q2.', 'Bootstrap blocks: on val, the autocorrelation
    of the linear baseline''s squared error, averaged over columns, is 0.39 after 1 day, 0.36 after 2
    and 0.07 after 2.5. Test therefore has few blocks, and its intervals are rough.', It was a condition
    for choosing this data that on val mlp > linear > climatology in skill.]
warnings: []
regimes:
  rain:
    description: 'true precipitation: under 0.1, 0.1 to 10, and over 10 mm/day'
    names: [dry, light, heavy]
    edges: [0.1, 10.0]
  latitude:
    description: 'distance from the equator: under 5, 5 to 10, and over 10 degrees'
    names: [equatorial, near-equatorial, outer]
    edges: [5.0, 10.0]
format_version: 1
summary: Three-hourly apparent sources of heat and moisture in simulated tropics.
fingerprint: ac110ed19a0a49413958a7abf945852f86fbac444cf55086b98e0b8b88613c69
splits: {train: 'days 1 to 33, every 3 hours: 120 fixed columns of the east half', val: 'days 36 to 43,
    every 3 hours: 144 fixed columns of the east half', test: 'days 46 to 76, every 3 hours: 102 fixed
    columns of the west half, which the rollouts use too'}
