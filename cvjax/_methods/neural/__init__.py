"""Neural control variates."""
