name: climsim-lite-expanded
task: climsim
provenance: ClimSim low-res (Yu et al. 2023, LEAP), the hub dataset LEAP/ClimSim_low-res
licence: see the hub dataset LEAP/ClimSim_low-res
simulated: false
time_step: 1200.0
block_days: 1.0
notes:
- The steps and splits are those of climsim-lite. Each step also has its forcing and memory, which are
  computed from the two steps before it. Those earlier steps are not stored or scored.
- The stored steps are snapshots. There is no forced rollout, and a model with state starts from zero on
  all but one of the test steps.
- All steps lie in ClimSim's official validation year. A model trained on the official training years
  may be scored on the test steps; one trained on these steps may not enter a board of the full archive.
- The test steps are weeks apart but for one pair 20 minutes apart, so a block is a day and there are 9.
- No fingerprint is pinned, because this dataset has not yet been built from the hub's own files.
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
summary: climsim-lite with the forcing and memory of the track expanded
splits: {train: 32 steps from days 1-17 of a month, val: 6 steps from days 19-22, test: 10 steps from
    days 24-31}
steps:
  train: [0008-02-05-84000, 0008-02-10-42000, 0008-02-13-22800, 0008-02-17-46800, 0008-03-01-34800, 0008-03-05-38400,
    0008-03-09-33600, 0008-03-15-04800, 0008-04-02-27600, 0008-04-06-58800, 0008-04-12-70800, 0008-05-02-44400,
    0008-05-10-39600, 0008-05-17-56400, 0008-06-05-06000, 0008-06-14-33600, 0008-07-03-49200, 0008-07-07-54000,
    0008-08-01-58800, 0008-08-02-04800, 0008-08-04-21600, 0008-09-01-06000, 0008-09-14-76800, 0008-10-05-80400,
    0008-10-11-58800, 0008-10-16-40800, 0008-11-03-33600, 0008-11-10-80400, 0008-11-15-12000, 0008-12-01-74400,
    0008-12-08-02400, 0008-12-17-61200]
  val: [0008-02-19-22800, 0008-02-19-24000, 0008-03-21-44400, 0008-04-19-03600, 0008-05-20-30000, 0008-06-21-20400]
  test: [0008-03-24-48000, 0008-04-24-76800, 0008-05-27-20400, 0008-06-27-22800, 0008-07-28-49200, 0008-07-28-50400,
    0008-08-26-07200, 0008-09-26-48000, 0008-10-26-00000, 0008-11-28-74400]
history: true
source: climsim
