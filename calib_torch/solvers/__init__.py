"""Linear algebra: log-determinants and solves of covariance matrices, in batches."""
