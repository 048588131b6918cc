"""The covariance structures of a linear model's residuals, one file each."""
