"""Compilation, alarms, limits, progress, sharding and optional dependencies."""
