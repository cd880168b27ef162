"""Inference timing."""
