# @package _global_
# The jointly robust prior against the reference prior, under both discrepancies.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      discrepancy: gasp,sgasp
      prior: jointly_robust,reference
