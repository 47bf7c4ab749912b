# A scalar takes a number, or a prior such as {prior: lognormal, median: 1, sigma: 0.5}.
# auto is a weak prior scaled to the data.
_target_: bgrasp_pyg.Model
normalization: null
kappa: auto
alpha: 2
w_mean: 0
w_scale: auto
spread: 1
reaction: none
beta: 1
psi: 2.5
gamma: 1
forcing: white
forcing_scale: auto
forcing_kappa: 1
forcing_alpha: 4
scheme: auto
clamp: false
noise_std: auto
noise_per_node: false
baseline: auto
# These parts also take auto, as under model=auto. per_node is any of decay, forcing, noise, gain
# and capacity.
per_node: []
# The number of shocks that reach many nodes at once.
drivers: 0
# Correlated shocks at nearby nodes.
local_forcing: false
# Forcing that is autocorrelated in time.
memory: false
# Heavy-tailed errors: true for whole rows, or per_node for single readings.
bursts: false
# Treats spikes, stuck sensors and held readings as gaps.
outliers: false
# The lengths of any cycles, in the data's unit of time, and the sinusoids in each.
periods: []
harmonics: null
# Each node's mean level is fixed, per_series or drifting.
levels: fixed
# The number of slow signals that many nodes share, such as a trend.
slow_drivers: 0
# The nodes through which the cycles enter. With none, they are in every node's mean.
cycle_sources: []
# Keeps each node's noise above that of the step to which its readings are rounded.
rounding: false
# A distribution of travel times on each edge of a directed model.
delays: false
# The nodes whose readings are given, such as [outside].
boundary: []
# Covariates that force nodes, such as {heater: [kitchen]}.
inputs: null
# Second-order dynamics, for networks that oscillate.
inertia: false
# true gives each direction its own weight. listed keeps only the directions in the edge list.
directed: false
# lognormal or sparse; auto is sparse when there is no edge list
weights: auto
# gaussian or counts
readings: gaussian
# linear, for weights that follow from data.edge_features
edge_model: null
# series, or a list of the times at which a new segment starts
weights_by: null
# The names of your own registered parts.
parts: []
