"""Comparison, diagnostics, plots and HTML reports."""
