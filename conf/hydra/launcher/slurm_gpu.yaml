# As slurm_cpu, with one GPU for each job. Use it with device=cuda.
defaults:
  - slurm_cpu
  - _self_

gpus_per_node: 1
mem_gb: 16
