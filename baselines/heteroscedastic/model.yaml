format_version: 1
name: heteroscedastic
description: ClimSim's heteroscedastic regression, which gives each value a mean and a spread.
members: 8
training: {loss: own, patience: 40}
sizes:
  quick:
    options: {hidden: [256, 256], dropout: 0.1, beta: 0.5}
    training: {epochs: 30, max_steps: 1200, batch_size: 256, learning_rate: 0.003, weight_decay: 0.1}
  paper:
    options: {hidden: [1024, 1024, 1024, 1024]}
    training: {epochs: 12, batch_size: 16384, learning_rate: 7.0e-5, shuffle_megabytes: 2048}
