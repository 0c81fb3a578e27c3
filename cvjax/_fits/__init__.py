"""Ways to find the coefficients of linear controls, a file for each."""
