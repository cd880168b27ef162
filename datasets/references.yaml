# What `subgridbench cite` gives for each task and dataset. CITATION.cff lists the same works.
references:
  - tasks: [mesoscale-flux]
    bibtex: |
      @misc{ismaili2026mesoscale,
        author = {Ismaili, Erisa and Jnglin Wills, Robert C. and Beucler, Tom},
        title = {{Machine Learning of Vertical Fluxes by Unresolved Midlatitude Mesoscale Processes}},
        year = {2026},
        howpublished = {arXiv:2603.07712},
      }
  - datasets: [natl]
    bibtex: |
      @misc{ismaili2025data,
        author = {Ismaili, Erisa and others},
        title = {{Zenodo Repository for ``Machine Learning of Vertical Fluxes by Unresolved Midlatitude Mesoscale Processes''}},
        year = {2025},
        doi = {10.5281/zenodo.18084438},
      }
  - tasks: [climsim]
    bibtex: |
      @misc{hu2025stable,
        author = {Hu, Zeyuan and Subramaniam, Akshay and Kuang, Zhiming and Lin, Jerry and Yu, Sungduk and Hannah, Walter M. and Brenowitz, Noah D. and Romero, Josh and Pritchard, Michael S.},
        title = {{Stable Machine-Learning Parameterization of Subgrid Processes in a Comprehensive Atmospheric Model Learned From Embedded Convection-Permitting Simulations}},
        year = {2025},
        howpublished = {arXiv:2407.00124},
      }
  - datasets: [climsim-lite, climsim-lite-expanded, climsim-low-res]
    bibtex: |
      @inproceedings{yu2023climsim,
        author = {Yu, Sungduk and Hannah, Walter M. and others},
        title = {{ClimSim: A large multi-scale dataset for hybrid physics-ML climate emulation}},
        booktitle = {Advances in Neural Information Processing Systems},
        volume = {36},
        year = {2023},
      }
  - tasks: [aquaplanet]
    bibtex: |
      @article{brenowitz2018prognostic,
        author = {Brenowitz, Noah D. and Bretherton, Christopher S.},
        title = {{Prognostic Validation of a Neural Network Unified Physics Parameterization}},
        journal = {Geophysical Research Letters},
        volume = {45},
        number = {12},
        pages = {6289--6298},
        year = {2018},
      }
  - tasks: [nonlocal]
    bibtex: |
      @misc{wang2022nonlocal,
        author = {Wang, Peidong and Yuval, Janni and O'Gorman, Paul A.},
        title = {{Non-local parameterization of atmospheric subgrid processes with neural networks}},
        year = {2022},
        howpublished = {arXiv:2201.00417},
      }
