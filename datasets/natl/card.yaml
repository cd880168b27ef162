format_version: 1
name: natl
task: mesoscale-flux
summary: CAM at 14 km over the North Atlantic on a 1 degree grid, 7,320 times, 22 levels
provenance: Ismaili, Wills and Beucler (arXiv:2603.07712), Zenodo's record 18084438
licence: see Zenodo's record 18084438
source: natl
time_step: 21600
block_days: 30
notes:
  - The lowest 22 levels. Each month has five days of steps, so no rollout is longer.
  - The fluxes are taken to be in Pa/s times kg/kg, K or m/s, whatever their attributes say.
  - The card has no fingerprint, its clusters are learned when it is prepared, and its block length
    is not measured. The reader was tested on files written to the documented layout, not on the
    archive.
splits:
  train: the first 80 % of the times
  val: the next 10 %
  test: the last 10 %
