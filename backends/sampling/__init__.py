"""Samplers and optimisers over a log-likelihood: arrays in, arrays out."""
