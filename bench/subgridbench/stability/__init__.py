"""Single-column tests of stability: rollouts, linear response, and the verdict."""
