"""From bytes to rows, to a table, to roles, to samples."""
