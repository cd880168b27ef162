format_version: 1
name: unet
description: A one-dimensional U-Net over levels, with residual blocks, group norm and SiLU.
sizes:
  quick:
    options: {widths: [32, 48, 64]}
    training: {epochs: 14, max_steps: 1400, batch_size: 128, learning_rate: 0.004, weight_decay: 0.1}
  paper:
    options: {widths: [128, 256, 256, 256], blocks: 6}
    training: {epochs: 20, batch_size: 1024, learning_rate: 0.0005, loss: huber, shuffle_megabytes: 2048}
