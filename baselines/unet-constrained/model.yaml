format_version: 1
name: unet-constrained
description: >-
  The U-Net inside Hu et al.'s constraints, and trained through them: total cloud is split into
  liquid and ice by the updated temperature and removed above the tropopause, and water and
  precipitation stay non-negative.
architecture: unet
constraints: [phase, tropopause, water, precipitation]
sizes:
  quick:
    options: {widths: [32, 48, 64]}
    training: {epochs: 14, max_steps: 1400, batch_size: 128, learning_rate: 0.004, weight_decay: 0.1}
  paper:
    options: {widths: [128, 256, 256, 256], blocks: 6}
    training: {epochs: 20, batch_size: 1024, learning_rate: 0.0005, loss: huber, shuffle_megabytes: 2048}
