format_version: 1
name: mlp-multistep
description: One hidden layer and a linear skip, trained through a rollout on the mass-weighted mean absolute
  deviation (Brenowitz and Bretherton 2018).
architecture: mlp
options:
  hidden: [256, 256]
  linear_skip: false
  activation: gelu
  dropout: 0.1
constraints: [water]
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 100, max_steps: 1500, batch_size: 128, optimiser: adamw, learning_rate: 0.003,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 1.0, gradient_clip: 1.0, average: 0.0,
  patience: 10, rollout_steps: 3, rollout_forcing: held, rollout_noise: 0.02, offline_weight: 10.0, shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-mini, fingerprint: c319d8a646922076986ef6f2d1341584f83d78749515270a2d218f5454110e78,
  size: quick, seed: 0, steps: 1500, val_loss: 5.330613426540209, seconds: 28.3, hardware: 'AMD EPYC (CPU,
    1 thread)', harness_version: 0.1.0}
