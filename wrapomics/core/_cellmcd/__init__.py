"""The cellwise minimum covariance determinant."""
