"""Times filterzoo beside its peers: `python -m benchmarks [case ...]`."""
