"""Where one regime ends and another begins: a `search` for their runs, a `classifier` for an edge, and the `switch`."""
