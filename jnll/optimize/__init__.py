"""Optimisers. They know nothing of level sets."""
