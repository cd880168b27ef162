"""ClimSim's archives: the raw files, the official arrays and Kaggle's tables."""
