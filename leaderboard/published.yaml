# Other people's networks, which work by name as MODEL. The weights stay with their authors.
# docs/published.md says how these were chosen, and what is known of their training years.
format_version: 1
publications:
- authors: [Peter Ukkonen]
  link: https://github.com/peterukk/ClimSim
  licence: Apache-2.0
  training_data: The full ClimSim low-res archive, not climsim-lite. The author's scripts of that time train
    on years 1 to 5 at most, and validate on year 8, which holds climsim-lite's steps.
  networks:
    ukkonen-lstm-huber:
      description: An LSTM over the levels, trained with the Huber loss.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/v4_rnn_wrapper_constrained_huber.pt
      sha256: e0fa4fb0a4e5c7f12b51c2da01dd9b302a09dc883379777037cee1766257f289
      layout: climsim-v4-rnn
    ukkonen-lstm-hybrid:
      description: An LSTM over the levels, which we take to be the author's run with a hybrid loss.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/v4_rnn_wrapper_constrained.pt
      sha256: 04c2a03480738359947a2b18d3d8d627aa2648d7fbc6e8b2479e9479d5067218
      layout: climsim-v4-rnn
    ukkonen-lstm-memory:
      description: An LSTM over the levels with a memory in time, trained with the Huber loss.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/v4_rnn-memory_wrapper_constrained_huber.pt
      sha256: 1c32aedcdb4769b383203ba9450609bca44005a3f96da4a4da9afa2a0e107318
      layout: climsim-v4-rnn-memory
- authors: [Peter Ukkonen]
  link: https://github.com/peterukk/ClimSim
  licence: Apache-2.0
  training_data: The full ClimSim low-res archive, not climsim-lite. The author's settings train on years 1
    to 7, and choose the checkpoint on year 8, which holds climsim-lite's steps.
  networks:
    ukkonen-physrnn-16174:
      description: A physRNN with 12 sub-grid regions and 112 units.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-12_nreg12_lr0.0007.neur112-112_nx21_xv4_mp1_num16174_BEST_script_cpu_wrapped.pt
      sha256: d0005a04826b632137494763141aa5530025f1490c859141d7dcbbb4f5555739
      layout: climsim-v4-physrnn
    ukkonen-physrnn-74276:
      description: A physRNN with 12 sub-grid regions and 128 units.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-12_nreg12_lr0.0007.neur128-128_nx21_xv4_mp1_num74276_BEST_script_cpu_wrapped.pt
      sha256: 6ceaf2dee3324c977f86ddd2cca8cf599a25c29375b0201da88cdd904c2558e6
      layout: climsim-v4-physrnn
    ukkonen-physrnn-2238:
      description: A physRNN with 12 sub-grid regions and 128 units, in the larger form.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-12_nreg12_lr0.0007.neur128-128_nx21_xv4_mp1_num2238_BEST_script_cpu_wrapped.pt
      sha256: 10747acb5f90fad2d087ac003b8a2c0ce0eb26e36a3dbd4e8aed477b74258e0e
      layout: climsim-v4-physrnn
    ukkonen-physrnn-2115:
      description: A physRNN with 14 sub-grid regions and 128 units.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-14_nreg14_lr0.0007.neur128-128_nx21_xv4_mp1_num2115_BEST_script_cpu_wrapped.pt
      sha256: 7ba5e3824f5dcb643fd6013db0f0374a01372dc67bc599d00212d504a1fddd32
      layout: climsim-v4-physrnn
    ukkonen-physrnn-84429:
      description: A physRNN with 14 sub-grid regions and 128 units, in the larger form.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-14_nreg14_lr0.0007.neur128-128_nx21_xv4_mp1_num84429_BEST_script_cpu_wrapped.pt
      sha256: 3f676e0e2a48f7c3fa2410a3d15878e1e4847aca0e43653f2dcdd0216e798544
      layout: climsim-v4-physrnn
    ukkonen-physrnn-918:
      description: A physRNN with 16 sub-grid regions and 128 units.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-16_nreg16_lr0.0007.neur128-128_nx21_xv4_mp1_num918_BEST_script_cpu_wrapped.pt
      sha256: 1c8295bfd8abbfdab9dc2122d910438431abce7678ba95fab61e49e2a5c6e1ff
      layout: climsim-v4-physrnn
    ukkonen-physrnn-2217:
      description: A physRNN with 16 sub-grid regions and 128 units, in the larger form.
      url: https://raw.githubusercontent.com/peterukk/ClimSim/80ebe19916ea125e639737ecf58c7dd896cafd92/rnn/saved_models/physRNN_physRad-16_nreg16_lr0.0007.neur128-128_nx21_xv4_mp1_num2217_BEST_script_cpu_wrapped.pt
      sha256: aa63d83c323e615896e8f052fb398fa7f6e6f153eccb6c534e1ae20f5005c217
      layout: climsim-v4-physrnn
