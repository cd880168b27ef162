"""Readers of saved predictions."""
