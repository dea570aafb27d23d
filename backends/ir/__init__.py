"""A traced model as scalar expression graphs, and the analysis of its structure."""
