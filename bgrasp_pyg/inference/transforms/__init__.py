"""Changes of variables that leave the posterior as it is and bring it closer to a Gaussian."""
