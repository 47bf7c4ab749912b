"""Pieces for a PyG pipeline that need the solvers: a transform, and a loss."""
