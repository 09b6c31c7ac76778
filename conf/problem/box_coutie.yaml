# The measurements of Box and Coutie (1956), Proceedings of the IEE B 103, 100-107.
name: box_coutie
data: builtin:box_coutie1956.csv
x: t
y: y
simulator: calib_torch.problems:box_coutie
theta:
  theta_1: [0.5, 1.5]
  theta_2: [0.5, 1.5]
span: [1, 350]
