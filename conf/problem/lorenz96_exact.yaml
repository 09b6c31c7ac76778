# Scenario 1 of Gu (2022), in which the simulator is right.
defaults:
  - lorenz96
  - _self_

name: lorenz96_exact
y: y_exact_model
reality: calib_torch.problems:lorenz96_states
