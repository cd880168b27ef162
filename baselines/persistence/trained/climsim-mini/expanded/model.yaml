format_version: 1
name: persistence
description: Nothing is fitted. Each tendency is the mean of its earlier values among the inputs, and
  any other target is its training mean.
architecture: persistence
options: {}
constraints: []
normalisation: {input_floor: 0.0, input_clip: null}
training: {method: gradient, epochs: 20, batch_size: 256, optimiser: adamw, learning_rate: 0.001, weight_decay: 0.01,
  schedule: cosine, loss: mse, level_weight: 0.0, gradient_clip: 1.0, average: 0.0, patience: 10, rollout_steps: 0,
  rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0, shuffle_megabytes: 64}
trained: {task: climsim, track: expanded, dataset: climsim-mini, fingerprint: c319d8a646922076986ef6f2d1341584f83d78749515270a2d218f5454110e78,
  size: quick, seed: 0, steps: 0, val_loss: 0.7042548034502112, seconds: 0.0, hardware: 'AMD EPYC (CPU,
    1 thread)', harness_version: 0.1.0}
