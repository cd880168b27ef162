format_version: 1
name: campaigns
task: aquaplanet
summary: Observed column budgets of six field campaigns, for testing only
provenance: >-
  Sounding arrays and analyses of GATE (1974), TOGA COARE (1992-93), ARM's Southern Great Plains
  site (1997), KWAJEX (1999), TWP-ICE (2006) and DYNAMO (2011), by each campaign's investigators and
  the ARM user facility of the US Department of Energy, as the forcing files of the model SAM hold
  them (github.com/nbren12/uwnet, commit 14eec3bd)
licence: that of each campaign's data; the files are not distributed with this package
source: soundings.campaigns
like: aquaplanet-mini
fingerprint: a7da81608042323e948ea09560566339e98d331250d558eecac9f7236b259e5a
time_step: 10800
block_days: 2.5
notes:
  - sL is the dry static energy over cp and qT the vapour, since no condensate is observed.
  - qT is the mixing ratio that the campaigns published. It exceeds the specific humidity by up to
    about 2 %.
  - Profiles are interpolated in ln p from each campaign's levels.
  - TOGA COARE and KWAJEX have soundings every 6 hours, which are interpolated linearly in time.
    Their insolation, and that of GATE and DYNAMO, is computed from the time and place.
  - The profiles of DYNAMO come from ECMWF's analysis, constrained by satellite rainfall.
  - The statistics, the regimes of rain and latitude, and the block length are borrowed from the
    dataset whose levels it is on.
warnings:
  - This dataset is for testing only. It is small, and its forcing leaks its targets, so compare
    the skill with that of predicting minus the forcing.
splits:
  test: every three-hour step of the six campaigns, in one column that moves from site to site
  rollout: the same samples in ten windows of 20 days, side by side, all under the dates of GATE
