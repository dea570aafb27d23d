"""Compiled code kept on disk between processes."""
