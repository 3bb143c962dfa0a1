"""Tables in, models out and in."""
