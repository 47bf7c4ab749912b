"""The sizes at which one way of computing gives way to another."""

# Nodes.
DENSE_STEPS_UP_TO = 300
"""Paths are simulated with dense matrices."""
SPECTRAL_UP_TO = 600
"""Past this, ``solver="auto"`` takes the sparse path for the plain model."""
GENERAL_UP_TO = 120
"""Past this, it does so for a model with further parts, and ``auto`` keeps to what it supports."""
THREADS_FROM = 200
"""Below this, a second thread slows a gradient down."""
GPU_FROM = 200
"""Below this, the compiled CPU kernels beat a GPU's launch overhead."""
SCREEN_PAIRS_ABOVE = 60
"""With no edge list, only the likeliest pairs are candidates."""

# Unknowns.
FULL_MATRIX_UP_TO = 1500
"""Past this, no inference method forms a square matrix of them."""
SPARSE_FULL_MATRIX_UP_TO = 2500
"""The same with sparse weights, whose coordinates are found from that matrix."""
CHAIN_THREADS_FROM = 2000
"""Below this, a second thread slows a chain down."""
LOOSE_MAP_ABOVE = 2000
"""Past this, the search for the mode takes a looser tolerance."""

# Rows times nodes cubed.
FILTER_BUDGET = 2e9
"""The plain model's gaps are filtered, at up to about a second a gradient."""
