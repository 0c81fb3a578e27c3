"""The flat sample, its folds, and loops over its rows."""
