"""What is assumed and what was seen: priors, the model, the data and simulation."""
