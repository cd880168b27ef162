name: climsim-mini-warm
task: climsim
provenance: 'Simulated by datasets/recipes/climsim_mini_warm.py with jcm 3.0.0 (Apache-2.0): the host
  and the physics of climsim-mini, with 4 K added to the sea surface temperature.'
licence: Apache-2.0
simulated: true
time_step: 1200.0
block_days: 2.0
notes: ['It is for testing only. Train on climsim-mini, whose notes also hold here.', 'Only the sea is
    warmed. The soil temperature, the sea ice, the snow and the carbon dioxide keep their values.', The
    atmosphere had 30 days to adjust to the warmer sea.]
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
summary: 'Simulated: climsim-mini with a sea 4 K warmer, to test models in another climate.'
fingerprint: 1160bfe435f252ac0202f308ee5495d72ca315e6815d9c8ff09d58e2558427ab
splits: {test: The 40 dates and the 192 columns of climsim-mini's test split.}
history: false
like: climsim-mini
sea_warming: 4.0
