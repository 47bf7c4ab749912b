"""Numerical building blocks: tridiagonal systems, transforms, doubling and Riccati equations."""
