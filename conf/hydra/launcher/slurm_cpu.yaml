# Needs the extra [slurm]. A job that meets its time limit is requeued, and resumes from its checkpoint.
defaults:
  - submitit_slurm
  - _self_

cpus_per_task: 1
mem_gb: 8
timeout_min: 240
max_num_timeout: 20
