# @package _global_
# Each source with a bias of its own, against their average as one source.
defaults:
  - override /problem: five_sources
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      discrepancy: gasp,sgasp
      problem.stack: false,true
