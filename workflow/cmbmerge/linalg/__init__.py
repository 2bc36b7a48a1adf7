"""Linear algebra that knows nothing of the sky."""
