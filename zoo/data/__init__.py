"""Time axes, file readers, bundled series and saved results."""
