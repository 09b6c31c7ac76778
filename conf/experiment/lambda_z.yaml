# @package _global_
# From GaSP (0) towards least squares, and then the three rules.
least_squares: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      discrepancy.lambda_z: 0,1,10,100,1000,100000,auto,half_n,sqrt_n
