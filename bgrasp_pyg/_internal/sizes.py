"""The sizes at which one way of computing gives way to another."""

# Nodes.
DENSE_STEPS_UP_TO = 300
"""Paths are simulated with dense matrices."""
SPECTRAL_UP_TO = 600
"""Past this, ``solver="auto"`` takes the sparse path for the plain model."""
GENERAL_UP_TO = 400
"""Past this, it does so for a model with further parts, and ``auto`` keeps to what it supports."""
FILTER_UP_TO = 120
"""The same where that solver must filter cell by cell."""
THREADS_FROM = GENERAL_UP_TO + 1
"""Below this, the thread pools of torch and of BLAS slow each other down."""
REPLAY_UP_TO = 150
"""In states. Past this, autograd's own cost is negligible, and a recording only takes memory."""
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
QUICK_FILTER = 1e7
"""Up to this, gaps are filtered, at about 10 ms a gradient. Past it they are imputed. Each
hidden state counts as a node."""
FILTER_BUDGET = 2e9
"""A sampler's gaps are filtered, at up to about a second a gradient."""

# Nominal seconds, which follow from the sizes alone.
FLOPS = 3e10
"""Of a typical core."""
SLOW_GRADIENT = 0.05
"""Past this, the search for the mode takes a looser tolerance."""
VERY_SLOW_GRADIENT = 0.25
"""Past this, a trial model gets further hidden states only if a test promises much, and Laplace's
centre keeps the scalars of the mode."""
HESSIAN_SECONDS = 60.0
"""Past this, a Hessian is not taken by differences."""
NUTS_SECONDS = 8.0
"""Up to this for a chain, ``inference=auto`` takes NUTS."""
SECONDS_PER_CURVATURE, SECONDS_PER_ENTRY = 0.025, 7e-7
"""To make and to factor an information matrix: whatever its size, and for each entry."""
