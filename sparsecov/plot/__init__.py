"""Figures. Most functions draw on the matplotlib `ax` that they are given, and return it."""
