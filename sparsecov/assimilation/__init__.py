"""From a model, a table and a background to an analysis, for Python and the commands alike."""
