"""The error covariance W: its terms, factors and solvers."""
