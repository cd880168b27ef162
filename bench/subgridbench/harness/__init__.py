"""The operations that join the layers: evaluate, score, couple, ablate, explain and demo."""
