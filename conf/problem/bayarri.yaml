# The measurements of Bayarri et al. (2007), Technometrics 49, 138-154.
name: bayarri
data: builtin:bayarri2007.csv
x: x
y: y
simulator: calib_torch.problems:decay
theta:
  theta: [0, 50]
trend: constant
reality: calib_torch.problems:bayarri_reality
span: [0, 5]
