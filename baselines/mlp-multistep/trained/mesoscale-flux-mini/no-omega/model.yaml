format_version: 1
name: mlp-multistep
description: A perceptron trained through a rollout on the mass-weighted mean absolute deviation (Brenowitz
  and Bretherton 2018).
architecture: mlp
options:
  hidden: [256, 256]
  linear_skip: false
  activation: gelu
  dropout: 0.2
constraints: []
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 100, max_steps: 1200, batch_size: 256, optimiser: adamw, learning_rate: 0.003,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 0.0, gradient_clip: 1.0, average: 0.0,
  patience: 10, rollout_steps: 5, rollout_forcing: recorded, rollout_noise: 1.4, rollout_decay_days: 2.0,
  offline_weight: 5.0, shuffle_megabytes: 64}
trained: {task: mesoscale-flux, track: no-omega, dataset: mesoscale-flux-mini, fingerprint: 003789f178f08b86df4a6e41f496d14faa2b28b2b7da39e84e0930c9c3e186d0,
  size: quick, seed: 0, steps: 1200, val_loss: 5.915925381675599, seconds: 53.7, hardware: 'AMD EPYC (CPU,
    1 thread)', harness_version: 0.1.0}
