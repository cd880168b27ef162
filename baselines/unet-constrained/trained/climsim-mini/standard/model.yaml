format_version: 1
name: unet-constrained
description: 'The U-Net inside Hu et al.''s constraints, and trained through them: total cloud is split
  into liquid and ice by the updated temperature and removed above the tropopause, and water and precipitation
  stay non-negative.'
architecture: unet
options:
  widths: [32, 48, 64]
constraints: [phase, tropopause, water, precipitation]
normalisation: {input_floor: 0.01, input_clip: 10.0}
training: {method: gradient, epochs: 14, max_steps: 1400, batch_size: 128, optimiser: adamw, learning_rate: 0.004,
  weight_decay: 0.1, schedule: cosine, loss: mse, level_weight: 0.0, gradient_clip: 1.0, average: 0.0,
  patience: 10, rollout_steps: 0, rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0,
  shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-mini, fingerprint: c319d8a646922076986ef6f2d1341584f83d78749515270a2d218f5454110e78,
  size: quick, seed: 0, steps: 1400, val_loss: 0.390633761882782, seconds: 52.1, hardware: 'AMD EPYC (CPU,
    1 thread)', harness_version: 0.1.0}
