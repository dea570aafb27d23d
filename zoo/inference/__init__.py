"""The verbs, and the choice of engine."""
