format_version: 1
name: reslstm
description: A stack of bidirectional LSTMs over levels, with residual blending (Lin et al. 2026).
sizes:
  quick:
    options: {width: 64, layers: 3}
    training:
      {epochs: 14, max_steps: 1400, batch_size: 64, optimiser: muon, learning_rate: 0.004, weight_decay: 0.1, loss: huber, average: 0.99}
  paper:
    options: {width: 512, layers: 10}
    training: {epochs: 12, batch_size: 1024, learning_rate: 0.0005, loss: huber, shuffle_megabytes: 2048}
