format_version: 1
name: remembering
description: ''
state:
  memory: [2]
options: {}
constraints: []
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 1, batch_size: 256, optimiser: adamw, learning_rate: 0.01, weight_decay: 0.01,
  schedule: cosine, loss: mse, level_weight: 0.0, gradient_clip: 1.0, average: 0.0, patience: 10, rollout_steps: 0,
  rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0, shuffle_megabytes: 64}
trained: {task: aquaplanet, track: standard, dataset: aquaplanet-mini, fingerprint: ac110ed19a0a49413958a7abf945852f86fbac444cf55086b98e0b8b88613c69,
  seed: 0, steps: 124, val_loss: 0.6275230977270339, seconds: 0.7, hardware: 'AMD EPYC (CPU, 1 thread)',
  harness_version: 0.1.0}
