# The paper's model on the US graph. Its noise level comes with the data.
defaults:
  - default

normalization: sym
kappa: 1
alpha: 4
w_scale: 1
reaction: sis
beta: 0.01
forcing_scale: 1
scheme: implicit
