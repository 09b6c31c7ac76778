# Synthetic data after Example 1 of Gu, Anderson and McPhillips (2023). The true theta is pi/2.
name: five_sources
data: builtin:five_sources.csv
source: source
x: x
y: y
simulator: calib_torch.problems:sine
theta:
  theta: [0, 3]
bias: gasp
reality: calib_torch.problems:five_sources_reality
