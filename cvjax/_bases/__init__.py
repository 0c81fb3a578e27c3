"""Stein operators, and families of controls with mean zero."""
