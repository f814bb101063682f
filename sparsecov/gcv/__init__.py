"""Tuning an assimilation by generalized cross validation (Wahba et al. 1995)."""
