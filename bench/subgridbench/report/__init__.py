"""Plots and tables of results, and the report page."""
