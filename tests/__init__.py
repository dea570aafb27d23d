"""A regular package, so that validation/ finds it before a dependency's stray package of the same name."""
