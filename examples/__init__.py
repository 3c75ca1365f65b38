"""Programs that the docs point to."""
