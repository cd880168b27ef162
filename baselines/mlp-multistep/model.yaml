format_version: 1
name: mlp-multistep
description: >-
  One hidden layer and a linear skip, trained through a rollout on the mass-weighted mean absolute
  deviation (Brenowitz and Bretherton 2018).
architecture: mlp
options: {hidden: [128], linear_skip: true}
normalisation: {input_floor: 1.0, input_clip: null}
training: {rollout_steps: 19, batch_size: 200, learning_rate: 0.003}
sizes:
  quick:
    training: {epochs: 100, max_steps: 1500}
  paper:
    training: {epochs: 5, shuffle_megabytes: 2048}
