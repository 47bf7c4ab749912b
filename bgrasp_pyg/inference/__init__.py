"""Optimisation and sampling. Everything here sees only a log density."""
