format_version: 1
name: rnn-closed
description: 'One layer of `rnn`, trained through all the constraints: it sees no more cloud or humidity
  than the training data had, and each column closes its budgets of water, momentum and energy.'
architecture: rnn@3
options:
  mirrors:
  - [state_u, pbuf_TAUX, ptend_u, state_u_dyn, tm_state_u_dyn, state_u_prvphy, tm_state_u_prvphy]
  - [state_v, pbuf_TAUY, ptend_v]
  width: 64
  layers: 1
constraints: [phase, tropopause, water, precipitation, cloud_cap, saturation, water_budget, momentum_budget,
  energy_budget]
normalisation: {input_floor: 0.01, input_clip: 50.0}
training: {method: gradient, epochs: 8, max_steps: 1536, batch_size: 64, optimiser: muon, learning_rate: 0.004,
  weight_decay: 0.1, schedule: cosine, loss: huber, level_weight: 0.0, gradient_clip: 1.0, average: 0.99,
  patience: 10, rollout_steps: 0, rollout_forcing: recorded, rollout_noise: 0.0, offline_weight: 0.0,
  shuffle_megabytes: 64}
trained: {task: climsim, track: standard, dataset: climsim-lite, fingerprint: ae24d8ab3e67d12e00298d6213c89b0417509727b52efcb6765e3643b3c48170,
  size: quick, seed: 0, steps: 1536, val_loss: 0.4446698658996158, seconds: 149.3, hardware: 'AMD EPYC
    (CPU, 1 thread)', harness_version: 0.2.0}
