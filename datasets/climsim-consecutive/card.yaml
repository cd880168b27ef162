name: climsim-consecutive
task: climsim
provenance: ClimSim low-res (Yu et al. 2023, LEAP), the hub dataset LEAP/ClimSim_low-res
licence: see the hub dataset LEAP/ClimSim_low-res
simulated: false
time_step: 1200.0
block_days: 1.0
notes:
- Each step has its forcing and memory, which are computed from the two steps before it.
- A model that is coupled on climsim-lite, and needs those inputs, gets its offline skill here. The first
  six steps fill its memory, and the last two are scored.
- The fingerprint is that of a public copy of the files (sungdukyu/E3SM-MMF_baseline, commit ef1694cc),
  which was not compared with the hub's checksums.
warnings:
- These eight steps lie in ClimSim's official training years, so a model may have been trained on them.
  They show whether it predicts the physics at all, and are too few to rank models.
format_version: 1
summary: 8 consecutive real ClimSim steps, with the track expanded
splits: {test: 8 consecutive steps of 0001-02-01}
steps:
  test: [0001-02-01-02400, 0001-02-01-03600, 0001-02-01-04800, 0001-02-01-06000, 0001-02-01-07200, 0001-02-01-08400,
    0001-02-01-09600, 0001-02-01-10800]
history: true
fingerprint: f944dd4edbe0589d1988c2ff8cf27ce28968fe68b4fd5b1ae0316d826e526880
source: climsim
stands_in_for: [climsim-lite]
spin_up: 6
