# The drift is -L F, and Gamma is (I + L)^-2.
defaults:
  - default

kappa: 0
alpha: 2
w_scale: 1
forcing: whittle_matern
forcing_scale: 1
scheme: explicit
