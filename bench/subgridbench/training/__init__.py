"""The trainer, its losses and its stream of batches."""
