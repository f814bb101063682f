"""Grids, graphs and the sphere."""
