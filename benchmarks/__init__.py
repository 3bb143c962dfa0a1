"""One script per question. Run them from the top of the checkout: `python -m benchmarks.speed`."""
