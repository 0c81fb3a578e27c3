"""What can be asked of a run. Each estimand is one file, and knows nothing of checks."""
