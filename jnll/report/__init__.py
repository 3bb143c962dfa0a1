"""What people read: summaries, plots, pages and progress."""
