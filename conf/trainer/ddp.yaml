# One fit on several processes or machines; see docs/distributed.md.
defaults:
  - default

strategy: ddp
# Ranks on each machine. auto takes the counts of torchrun or Slurm; else every GPU, or 2 on a CPU.
devices: auto
num_nodes: 1
