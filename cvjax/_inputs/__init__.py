"""Users' inputs, checked and flattened once."""
