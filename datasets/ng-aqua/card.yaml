format_version: 1
name: ng-aqua
task: aquaplanet
summary: The tropics of the 4 km NG-Aqua run on 160 km blocks, 80 days, 34 levels
provenance: NG-Aqua (Brenowitz and Bretherton 2018), doi:10.5281/zenodo.1226370
licence: see Zenodo's record 1226370
source: ng_aqua
time_step: 10800
block_days: 2
notes:
  - The 16 rows nearest the equator, as in the paper.
  - The card has no fingerprint and its block length is not measured. The reader was tested on
    files written to the documented layout, not on the archive.
splits:
  train: the east half, the first 85 % of the times
  val: the east half, the last 15 %, after a gap of two days
  test: the west half, all times
