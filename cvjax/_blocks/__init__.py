"""Blocks of coordinates that are independent given the rest, and how to integrate them out."""
