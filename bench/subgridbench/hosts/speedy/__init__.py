"""The 16-level host with SPEEDY physics, which made climsim-mini."""
