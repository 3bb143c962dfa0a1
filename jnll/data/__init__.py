"""Runs, the space that they lie in, and checks on both."""
