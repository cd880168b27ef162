"""Coarse-grained output of the System for Atmospheric Modeling."""
