"""Where one regime ends and another begins: a `search` for signs of one, and a `classifier` for the edge itself."""
