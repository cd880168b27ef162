format_version: 1
name: mlp-multistep
description: A perceptron trained through a rollout on the mass-weighted mean absolute deviation (Brenowitz
  and Bretherton 2018).
architecture: mlp
options:
  hidden: [256, 256]
  activation: gelu
  dropout: 0.2
  linear_skip: false
constraints: []
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 100, max_steps: 1200, batch_size: 256, optimiser: adamw, learning_rate: 0.003,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 0.0, gradient_clip: 1.0, average: 0.0,
  patience: 10, rollout_steps: 2, rollout_forcing: recorded, rollout_noise: 0.5, rollout_decay_days: 10.0,
  offline_weight: 10.0, shuffle_megabytes: 64}
trained: {task: aquaplanet, track: standard, dataset: aquaplanet-mini, fingerprint: ac110ed19a0a49413958a7abf945852f86fbac444cf55086b98e0b8b88613c69,
  size: quick, seed: 0, steps: 1200, val_loss: 6.095264284414203, seconds: 1427.4, hardware: 'AMD EPYC
    (CPU, 1 thread)', harness_version: 0.1.0}
