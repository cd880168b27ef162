"""The Zarr store: write, open, verify and batch."""
