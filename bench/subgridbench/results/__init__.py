"""The result of an evaluation and its typed sections. Nothing here computes a score."""
