"""Samples of a field: anomalies, forecast differences and moments."""
