format_version: 1
name: squeezeformer
description: Gated convolutions and self-attention over levels, in turn (Lin et al. 2026).
sizes:
  quick:
    options: {width: 48, blocks: 2, heads: 2, head_width: 96, kernel: 7, expansion: 2}
    training:
      {epochs: 14, max_steps: 1400, batch_size: 64, optimiser: muon, learning_rate: 0.006, weight_decay: 0.1, loss: huber, average: 0.99}
  paper:
    options: {width: 384, blocks: 12, heads: 4, head_width: 2048}
    training: {epochs: 12, batch_size: 1024, learning_rate: 0.0005, loss: huber, shuffle_megabytes: 2048}
