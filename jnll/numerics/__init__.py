"""Optimisers, samplers, precision and loops. They know nothing of level sets."""
