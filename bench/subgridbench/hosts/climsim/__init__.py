"""A global model on ClimSim's own columns and levels, built from a prepared ClimSim dataset."""
