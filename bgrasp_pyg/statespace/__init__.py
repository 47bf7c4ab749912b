"""Linear state-space models: their filters, smoother and information matrix."""
