# Synthetic data after scenario 2 of Gu (2022): Lorenz-96 with forcing 8, plus a discrepancy.
name: lorenz96
data: builtin:lorenz96.csv
x: [state, t]
y: y_with_discrepancy
simulator: calib_torch.problems:lorenz96
theta:
  theta: [-20, 20]
reality: calib_torch.problems:lorenz96_reality
