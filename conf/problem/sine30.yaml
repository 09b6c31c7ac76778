# Synthetic data after Example 3 of Gu and Wang (2018). The posterior has many modes.
name: sine30
data: builtin:sine30.csv
x: x
y: y
simulator: calib_torch.problems:sine
theta:
  theta: [0, 40]
reality: calib_torch.problems:sine30_reality
