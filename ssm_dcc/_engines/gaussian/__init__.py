"""Linear Gaussian models: the Kalman filter and smoother."""
