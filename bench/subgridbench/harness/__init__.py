"""The operations that join the layers: evaluate, score and the demo."""
