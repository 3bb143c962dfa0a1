"""Models that are put together from several fits: of many outputs, or of cheap and dear runs."""
