# One Slurm job per run. Set partition and account for your cluster, and gres=null for no GPU.
defaults:
  - submitit_slurm

timeout_min: 240
cpus_per_task: 4
mem_gb: 16
gres: gpu:1
array_parallelism: 64
# A job that runs out of time is requeued this often, and goes on from its checkpoint.
max_num_timeout: 20
