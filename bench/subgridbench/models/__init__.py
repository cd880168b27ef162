"""The model contract, loaders, normalisation and constraints."""
