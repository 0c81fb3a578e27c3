"""Linear algebra and other array tools that know nothing of statistics."""
