"""The compiler and the engines behind `zoo`. Nothing here is public, and nothing knows a model by name."""
