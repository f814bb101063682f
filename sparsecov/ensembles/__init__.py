"""One update of an ensemble, on arrays, and what it remembers for the next."""
