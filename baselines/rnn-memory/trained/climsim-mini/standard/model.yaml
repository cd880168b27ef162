format_version: 1
name: rnn-memory
description: An LSTM that sweeps up and down the column, and keeps a learned memory at each level from
  one time step to the next.
architecture: rnn-memory
options: {width: 48, memory: 8}
constraints: []
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 6, max_steps: 900, batch_size: 32, optimiser: muon, learning_rate: 0.004,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 0.0, gradient_clip: 1.0, average: 0.99,
  patience: 10, rollout_steps: 3, rollout_forcing: replayed, rollout_noise: 0.0, offline_weight: 0.0,
  shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-mini, fingerprint: c319d8a646922076986ef6f2d1341584f83d78749515270a2d218f5454110e78,
  size: quick, seed: 0, steps: 900, val_loss: 0.49777961331744525, seconds: 12.0, hardware: 'AMD EPYC
    (CPU, 1 thread)', harness_version: 0.1.0}
