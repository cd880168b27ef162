format_version: 1
name: conventional
description: 'Conventional physics with no network: RRTMG radiation, Betts-Miller convection, grid-scale
  condensation and a simple cloud. A few constants are tuned on val.'
architecture: conventional
options: {radiation_steps: 5, convection_hours: 8.0, condensation_hours: 4.0, condensation_humidity: 0.9,
  cloud_hours: 24.0, cloud_humidity: 0.7, liquid_share: 0.015, ice_share: 0.044, half_cover_path: 0.1}
constraints: []
normalisation: {input_floor: 0.0, input_clip: null, targets: none}
training: {method: gradient, epochs: 20, batch_size: 256, optimiser: adamw, learning_rate: 0.001, weight_decay: 0.01,
  schedule: cosine, loss: mse, level_weight: 0.0, gradient_clip: 1.0, average: 0.0, patience: 10, rollout_steps: 0,
  rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0, shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-lite, fingerprint: ae24d8ab3e67d12e00298d6213c89b0417509727b52efcb6765e3643b3c48170,
  size: quick, seed: 0, steps: 0, val_loss: 0.8707603481080797, seconds: 6.7, hardware: 'AMD EPYC (CPU,
    1 thread)', harness_version: 0.2.0}
