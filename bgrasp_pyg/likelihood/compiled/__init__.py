"""What the solvers share to take a gradient on the CPU without autograd."""
