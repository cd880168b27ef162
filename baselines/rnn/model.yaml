format_version: 1
name: rnn
description: >-
  A bidirectional LSTM over levels, which sees vertical gradients and predicts their coefficients.
normalisation: {input_clip: 50}
training: {optimiser: muon, loss: huber, weight_decay: 0.1, average: 0.99}
sizes:
  quick:
    options: {width: 64, layers: 2}
    training: {epochs: 14, max_steps: 1400, batch_size: 64, learning_rate: 0.004}
  paper:
    options: {width: 512, layers: 4}
    training: {epochs: 20, batch_size: 1024, learning_rate: 0.001, shuffle_megabytes: 2048}
  best:
    options: {networks: 3, width: 96, layers: 3, dropout: 0.1}
    # Each network sees a third of every batch, and so every sample about 22 times.
    training:
      {epochs: 66, patience: 30, batch_size: 192, learning_rate: 0.004, loss: mse, average: 0.995}
    tasks:
      climsim:
        options:
          instability: true
          mirrors:
            - [state_u, pbuf_TAUX, ptend_u, state_u_dyn, tm_state_u_dyn, state_u_prvphy, tm_state_u_prvphy]
            - [state_v, pbuf_TAUY, ptend_v]
