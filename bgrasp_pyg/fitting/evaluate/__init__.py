"""The fit against its rivals: the test for coupling and the held-out scores."""
