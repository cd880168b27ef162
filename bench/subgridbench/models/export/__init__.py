"""A finished model as files that run without this package."""
