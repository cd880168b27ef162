"""Column rollouts, linear response and the coupled run."""
