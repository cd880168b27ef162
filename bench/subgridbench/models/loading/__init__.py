"""One file for each form that a model comes in, how it is fetched, and its hash."""
