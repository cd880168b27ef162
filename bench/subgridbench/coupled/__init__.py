"""A model run inside a global host: the run loop, its scores, and one folder for each host."""
