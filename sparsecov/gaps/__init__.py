"""Records with gaps: a model in space and time, and what it says of the missing values."""
