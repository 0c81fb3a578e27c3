"""Families of control variates, a file or folder for each, and the splits."""
