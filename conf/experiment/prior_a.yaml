# @package _global_
# The power a of the jointly robust prior. Its default for one input is -0.5.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior.a: -1.5,-1,-0.5,0.2,1,2
