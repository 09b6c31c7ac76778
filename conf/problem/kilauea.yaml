# Five interferograms of Kilauea (Gu, Anderson and McPhillips 2023). Set problem.data_dir.
name: kilauea
images: [1, 2, 3, 4, 5]
theta:
  east: [-2000, 3000]
  north: [-2000, 5000]
  depth: [500, 6000]
  volume_rate: [0, 0.15]
  poisson_ratio: [0.25, 0.33]
trend: constant
bias: gasp
