name: mesoscale-flux-mini
task: mesoscale-flux
provenance: 'Simulated with jcm 3.0.0: a SPEEDY aquaplanet at T85 with 16 levels and a fixed equinox sun
  (datasets/recipes/aquaplanet_run.py), averaged over 4 x 4 blocks, thinned and rounded (datasets/recipes/aquaplanet_minis.py).'
licence: Apache-2.0
simulated: true
time_step: 10800.0
block_days: 1.5
notes: ['Blocks are 625 km wide at the equator and the run''s own cells 156 km. The subgrid scale is far
    coarser than the paper''s, so scores are not comparable with it.', 'The lowest 12 of the run''s 16
    levels, from 146 hPa down. There is no land, cloud water, daily cycle or season.', 'The splits are
    not in the paper''s proportions: test is long enough for a 30-day rollout.', The fluxes are those
    that T85 resolves; SPEEDY's parameterized convection is not in them. CAPE is that of the coarse column.,
  'The spectral model''s humidity is slightly negative somewhere in 59 % of val''s columns, mostly at
    the top level.', 'Values are rounded, which changes a flux by under 2 % of its standard deviation.', 'Bootstrap
    blocks: on val, the autocorrelation of the linear baseline''s squared error, averaged over columns,
    is 0.58 after 3 hours, 0.37 after 1 day and -0.19 after 1.5.', It was a condition for choosing this
    data that on val mlp > linear > climatology in skill., 'No ''surface'' regimes: they need LANDFRAC.']
warnings: []
regimes:
  cluster:
    description: k-means++ clusters of the training split, each named by the features in which its centroid
      lies furthest from the mean
    names: [high-cape high-pressure, low-pressure convergent, negative-vorticity dry, humid steep-lapse,
      moisture-up heat-up]
    features: [U500 - U850, V500 - V850, divergence at the lowest level, vorticity at 500 hPa, T at the
        lowest level - T850, relative humidity at the lowest level, PS, CAPE, OMEGAQ_Flux at 500 hPa,
      OMEGAT_Flux at 500 hPa, OMEGAU_Flux at 500 hPa, OMEGAV_Flux at 500 hPa]
    centre: [6.8444320436507935, -0.032354797979797977, 8.711041482194014e-07, 1.0161176096372647e-06,
      11.901182584776334, 0.9668774355593628, 100074.18939393939, 659.9407986733487, -6.798097375413748e-06,
      -0.020896411937638623, 0.005356304240003121, -0.14704701642023366]
    scale: [5.804226481985696, 5.100887681119023, 9.856143668272986e-06, 2.193805792932794e-05, 1.8899623694106609,
      0.04833975067974662, 1283.7799527239608, 494.86136612664086, 1.5651427997728323e-05, 0.09305513083358442,
      0.26573441797957514, 0.23937142915622892]
    centroids:
    - [0.564634715398943, -0.20424585304793233, 0.5701264403177876, -0.36618797361409966, 0.35110092906736473,
      0.13416018846478908, 0.596686050021936, 0.6660624601703319, 0.09844033586075335, 0.13219479749511204,
      -0.1034523160073046, 0.04035531852827036]
    - [-0.48462504336033535, 0.24612310220875858, -0.9974362476459133, 0.6127928613925147, -0.40145743391916705,
      -0.028155887359489873, -1.0276469942820226, -0.6612730285051412, 0.17909320348110142, 0.06163035211790876,
      0.34368451543060546, 0.3048453602910654]
    - [-0.2880852626688714, -0.47705420185010167, 0.8503363175994225, -1.121492253105528, -0.8633313130647603,
      -1.0045876613175875, 0.8132861645822232, -0.6385735016392255, 0.10128002676517422, 0.17486370455921363,
      -0.3868933159633436, 0.04803529910439334]
    - [-0.1740623718598489, 0.2610377764889888, -0.5424096016437009, 1.0678836891278654, 1.0893972526384663,
      1.0970015032037386, -0.5774760927908301, 0.7367729911295025, 0.3147181056472301, 0.32247900693829484,
      0.33371164693294053, 0.03361948449386023]
    - [1.313838334052906, 1.0149712477428037, -0.050338577439242416, 0.3169898956265098, 0.39090215724273514,
      0.2955172327797045, 0.22470767776188885, 0.2678629484796143, -2.623128290603843, -2.5899599995203513,
      -0.46626341568799173, -1.8216240607014247]
  cape:
    description: 'CAPE: under 100, 100 to 1000, and over 1000 J/kg'
    names: [low, moderate, high]
    edges: [100.0, 1000.0]
format_version: 1
summary: Subgrid vertical fluxes in the northern storm track of a simulated aquaplanet.
fingerprint: 003789f178f08b86df4a6e41f496d14faa2b28b2b7da39e84e0930c9c3e186d0
splits: {train: 'days 1 to 33, every 3 hours: 84 columns, drawn again each day', val: 'days 36 to 43,
    every 3 hours: 84 columns, drawn again each day', test: 'days 46 to 76, every 3 hours: 42 fixed columns,
    which the rollouts use too'}
