format_version: 1
name: climsim-low-res
task: climsim
summary: ClimSim's official training and scoring steps, 384 columns, 60 levels
provenance: ClimSim low-res (Yu et al. 2023, LEAP), the hub dataset LEAP/ClimSim_low-res
licence: see the hub dataset LEAP/ClimSim_low-res
source: climsim
time_step: 1200
block_days: 5
notes:
  - test is the official scoring set. The official val is the same year, so val here is the last
    year of the official training steps, and train is the six before it.
  - The steps are strided, so there is no expanded track. The rollout has 30 consecutive days.
  - The card has no fingerprint and its block length is not measured, since the whole archive has
    not been prepared by this project.
splits:
  train: every 7th step from 0001-02 to 0007-01
  val: the same series, from 0007-02 to 0008-01
  test: every 6th step from 0008-02 to 0009-01
  rollout: every step of the first 30 days of the test year
strides:
  train: {first: 0001-02-01-00000, count: 22526, stride: 7}
  val: {first: 0007-02-01-02400, count: 3754, stride: 7}
  test: {first: 0008-02-01-00000, count: 4380, stride: 6}
  rollout: {first: 0008-02-01-00000, count: 2161, stride: 1}
