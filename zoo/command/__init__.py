"""What the command line needs besides its commands: models from text, data options and output."""
