"""The one language of formulas, features, constraints, aims and failures. A text is parsed, and never run as code."""
