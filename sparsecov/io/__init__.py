"""Files: gridded fields, models and tables."""
