"""The fit against null models and other fits: coupling, stability and the held-out scores."""
