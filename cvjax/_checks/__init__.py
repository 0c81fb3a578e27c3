"""Tests of the draws and their scores."""
