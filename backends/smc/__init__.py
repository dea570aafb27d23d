"""Particle filters. One driver runs any Move; proposals differ only in the graph that they compile."""
