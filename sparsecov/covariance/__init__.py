"""The interface that every estimate shares, and the general-purpose models."""
