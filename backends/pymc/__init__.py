"""PyMC models made from a System: its likelihood as an Op, or its states as variables."""
