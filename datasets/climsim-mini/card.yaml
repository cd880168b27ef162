name: climsim-mini
task: climsim
provenance: 'Simulated by datasets/recipes/climsim_mini.py with jcm 3.0.0 (Apache-2.0): a spectral core
  at T21 with 16 sigma levels, a 20-minute step and climatological seasons. The targets are SPEEDY''s
  convection, condensation and vertical mixing, averaged over 8 perturbed subcolumns, and its radiation
  under their mean cloud.'
licence: Apache-2.0
simulated: true
time_step: 1200.0
block_days: 2.0
notes: ['No ClimSim data is in it, and its scores cannot be compared with any on ClimSim.', 'There is
    no cloud water, snow, trace gas or wind tendency, and shortwave is one band: cam_in_ASDIR holds the
    broadband albedo.', cam_out_FLWDS is the 98 % of the downward longwave flux that the ground absorbs.
    The rest is not reflected., 'Insolation is a daily mean, so the regime ''night'' is the polar night.',
  'As in ClimSim, the turbulent surface fluxes are the host''s: they are in the *_dyn inputs, not in the
    targets.', 'The targets have no memory. Besides the standard inputs, radiation depends on latitude
    and date, through the sun''s height and the ozone.', 'Rain and convective tendencies flicker
    from step to step: one column rains 1, 13, 1, 13 and 1 mm a day on five steps in a row. So the
    tendency of two steps ago is a better guess than that of the last step, and copying them explains
    over 90 % of the variance. On the track expanded, judge a model by its skill over persistence.', 'Humidity is floored at zero. In the top five
    levels it is mostly spectral noise, and ptend_q0001 is zero or nearly so.', 'The run starts from rest
    on 1 January. Its stratosphere is still cooling in the first two months of train, and train lacks
    the weeks of the year from 8 January to 1 March.', 'The climate is too dry: it rains about 2 mm a
    day in the global mean.', 'Values are rounded: temperature to 0.0005 K, humidity to 13 mantissa bits,
    target tendencies to 7, and the forcing and memory inputs to 4.', 'The perturbations (1 K and 20 %
    of humidity) were set so that a small network can learn the targets, not from observations.']
warnings: []
regimes:
  latitude:
    description: 'distance from the equator: under 30, 30 to 60, and over 60 degrees'
    names: [tropics, midlatitudes, polar]
    edges: [30.0, 60.0]
  surface:
    description: the largest surface fraction
    names: [land, ocean, ice]
    edges: [0.5, 1.5]
  daylight:
    description: insolation under or over 1 W m-2
    names: [night, day]
    edges: [1.0]
  rain:
    description: 'true precipitation: under 0.1, 0.1 to 10, and over 10 mm/day'
    names: [dry, light, heavy]
    edges: [0.1, 10.0]
format_version: 1
summary: 'Simulated: a small multiscale model on real geography, with ClimSim''s variable names.'
fingerprint: c319d8a646922076986ef6f2d1341584f83d78749515270a2d218f5454110e78
splits: {train: 'Days 60 to 371 of the run (2 March to 7 January). Every 12th day gives a window of 16
    consecutive steps, and each of the rest two snapshots. Each window or snapshot has 32 columns of its
    own, one at each latitude.', val: 'Days 374 to 389 (10 to 25 January), sampled like train.', test: 'Days
    392 to 431 (28 January to 8 March): one snapshot a day of the same 192 columns, 6 at each latitude.',
  rollout: '16 columns from pole to pole, at every step of the first 30 test days.'}
