format_version: 1
name: host-physics
description: The coarse host's own physics, which a learned scheme has to beat. Nothing is fitted. It
  returns the targets that the host computed, and zero for those that the host has no scheme for.
architecture: host-physics
options: {}
constraints: []
normalisation: {input_floor: 0.0, input_clip: null}
training: {method: gradient, epochs: 20, batch_size: 256, optimiser: adamw, learning_rate: 0.001, weight_decay: 0.01,
  schedule: cosine, loss: mse, level_weight: 0.0, gradient_clip: 1.0, average: 0.0, patience: 10, rollout_steps: 0,
  rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0, shuffle_megabytes: 64}
trained: {task: nonlocal, track: host-physics, dataset: nonlocal-mini, fingerprint: ca6d365ec8e2fc2469f18a5500da9a71c7bb39f7080deed83c9660cfb06a6dbd,
  size: quick, seed: 0, steps: 0, val_loss: 0.5859649240970611, seconds: 0.0, hardware: 'AMD EPYC, family
    25 model 1 (CPU, 1 thread)', harness_version: 0.2.0}
