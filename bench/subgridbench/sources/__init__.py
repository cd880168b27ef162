"""Readers of outside formats. Each gives a `Source` for the store writer."""
