"""Sparse precision matrices by maximum likelihood (Ueno and Tsuchiya 2009)."""
