format_version: 1
name: invariant
description: >-
  A perceptron that sees relative humidity, plume buoyancy and a scaled latent heat flux in place of
  humidity, temperature and that flux (Beucler et al. 2024).
# The network needs its inputs whole, to get their physical values back. It clips them itself.
normalisation: {input_floor: 0, input_clip: null}
sizes:
  quick:  # as mlp's, so that only the inputs differ
    options: {hidden: [384, 384], dropout: 0.25}
    training:
      {epochs: 40, max_steps: 4000, batch_size: 256, learning_rate: 0.002, weight_decay: 0.1, loss: huber}
  paper:
    options: {hidden: [128, 128, 128, 128, 128, 128, 128]}
    training: {epochs: 20, batch_size: 1024, shuffle_megabytes: 2048}
