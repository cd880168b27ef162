format_version: 1
name: mlp
description: A multilayer perceptron on all inputs side by side.
architecture: mlp
options:
  hidden: [384, 384]
  activation: gelu
  dropout: 0.25
constraints: []
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 40, max_steps: 4000, batch_size: 256, optimiser: adamw, learning_rate: 0.002,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 0.0, gradient_clip: 1.0, average: 0.0,
  patience: 10, rollout_steps: 0, rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0,
  shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-lite, fingerprint: ae24d8ab3e67d12e00298d6213c89b0417509727b52efcb6765e3643b3c48170,
  size: quick, seed: 0, steps: 1920, val_loss: 0.5598669383260939, seconds: 83.5, hardware: 'AMD EPYC
    (CPU, 1 thread)', harness_version: 0.2.0}
