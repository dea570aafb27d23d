"""The modelling language, and the tracing of a Model into the backends' IR."""
