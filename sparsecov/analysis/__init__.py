"""Analyses of observations with any `Covariance`."""
