# The parts that the data ask for. Any that you set yourself stays as you set it.
defaults:
  - default

per_node: auto
drivers: auto
local_forcing: auto
memory: auto
bursts: auto
outliers: auto
periods: auto
levels: auto
slow_drivers: auto
cycle_sources: auto
rounding: auto
delays: auto
