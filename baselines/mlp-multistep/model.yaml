format_version: 1
name: mlp-multistep
description: >-
  A perceptron trained through a rollout on the mass-weighted mean absolute deviation (Brenowitz and
  Bretherton 2018).
architecture: mlp
options: {hidden: [128], linear_skip: true}
# As in the paper, all levels of an input share one scale.
normalisation: {input_floor: 1.0, input_clip: null}
training: {rollout_steps: 19}
sizes:
  # Beyond the paper: 19 steps do not show a mode that takes weeks to grow, so rollouts start from
  # perturbed states, and a one-step loss keeps the offline skill that this would cost.
  quick:
    constraints: [water]  # a limit on drying, which the paper does not have
    training:
      epochs: 100
      max_steps: 1000
      batch_size: 128
      learning_rate: 0.004
      weight_decay: 0.1
      rollout_noise: 0.7
      offline_weight: 1.0
    tasks:
      # Perturbations need only fade over ten days, which costs far less skill than removing them.
      aquaplanet: &gently_damped
        options: {hidden: [256, 256], activation: gelu, dropout: 0.2, linear_skip: false}
        normalisation: {input_floor: 0.01, input_clip: 10}
        constraints: []
        training: &from_perturbed_states
          max_steps: 1200
          batch_size: 256
          learning_rate: 0.003
          loss: huber
          rollout_steps: 2
          rollout_noise: 0.5
          rollout_decay_days: 10
          offline_weight: 10.0
      nonlocal: *gently_damped
      # Its networks have faster runaways, which need larger perturbations and a firmer damping.
      mesoscale-flux:
        <<: *gently_damped
        training:
          <<: *from_perturbed_states
          rollout_steps: 5
          rollout_noise: 1.4
          rollout_decay_days: 2
          offline_weight: 5.0
      # For the coupled run (docs/coupled.md). climsim-mini has consecutive steps in only 832
      # columns, which a network overfits, so rollouts hold the forcing and use every sample.
      climsim:
        options: {hidden: [256, 256], activation: gelu, dropout: 0.1, linear_skip: false}
        normalisation: {input_floor: 0.01, input_clip: 10}
        training:
          max_steps: 1500
          learning_rate: 0.003
          loss: huber
          level_weight: 1.0  # the top levels hold little mass, and drift over months without it
          rollout_steps: 3
          rollout_forcing: held
          rollout_noise: 0.02
          offline_weight: 10.0
  paper:
    training: {epochs: 5, batch_size: 200, learning_rate: 0.004, shuffle_megabytes: 2048}
