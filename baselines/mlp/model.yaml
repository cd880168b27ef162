format_version: 1
name: mlp
description: A multilayer perceptron on all inputs side by side.
sizes:
  quick:
    options: {hidden: [384, 384], activation: gelu, dropout: 0.25}
    training:
      {epochs: 40, max_steps: 4000, batch_size: 256, learning_rate: 0.002, weight_decay: 0.1, loss: huber}
  paper:
    training: {epochs: 20, batch_size: 1024, shuffle_megabytes: 2048}
    tasks:
      mesoscale-flux:
        options: {hidden: [1792, 1536, 512, 768, 512, 384, 384], activation: gelu, batch_norm: true}
        training: {loss: balanced_l1, schedule: cyclic}
      climsim:
        options: {hidden: [384, 1024, 640]}
        training: {loss: huber}
      aquaplanet:
        options: {hidden: [128], linear_skip: true}
        training: {batch_size: 200}
      nonlocal:
        options: {hidden: [128, 128, 128]}
        training: {epochs: 12, learning_rate: 0.002, schedule: cyclic}
