format_version: 1
name: rnn-memory
description: >-
  An LSTM that sweeps up and down the column, and keeps a learned memory at each level from one time
  step to the next.
training:
  {optimiser: muon, loss: huber, weight_decay: 0.1, average: 0.99, rollout_steps: 3, rollout_forcing: replayed}
sizes:
  quick:
    options: {width: 48, memory: 8}
    training: {epochs: 6, max_steps: 900, batch_size: 32, learning_rate: 0.004}
  paper:
    options: {width: 128, memory: 16}
    training: {epochs: 5, batch_size: 384, learning_rate: 0.001, shuffle_megabytes: 2048}
