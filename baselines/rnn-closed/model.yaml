format_version: 1
name: rnn-closed
description: >-
  One layer of `rnn`, trained through all the constraints: it sees no more cloud or humidity than
  the training data had, and each column closes its budgets of water, momentum and energy.
architecture: rnn
constraints:
  [phase, tropopause, water, precipitation, cloud_cap, saturation, water_budget, momentum_budget, energy_budget]
normalisation: {input_clip: 50}
options:
  mirrors:
    - [state_u, pbuf_TAUX, ptend_u, state_u_dyn, tm_state_u_dyn, state_u_prvphy, tm_state_u_prvphy]
    - [state_v, pbuf_TAUY, ptend_v]
training: {optimiser: muon, loss: huber, weight_decay: 0.1, average: 0.99}
sizes:
  quick:
    options: {width: 64, layers: 1}
    training: {epochs: 8, max_steps: 1536, batch_size: 64, learning_rate: 0.004}
  paper:
    options: {width: 256, layers: 2}
    training: {epochs: 20, batch_size: 1024, learning_rate: 0.001, shuffle_megabytes: 2048}
