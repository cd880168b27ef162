"""The aquaplanet that made aquaplanet-mini and nonlocal-mini, and its coarse form as their host."""
