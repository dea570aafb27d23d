"""Errors that the analysis raises."""


class SpecError(ValueError):
    """A mistake in a model's declaration."""


class Unsupported(ValueError):
    """The model lacks something that was asked of it. The message completes "because ..."."""
