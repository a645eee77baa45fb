"""A quick assessment of many replicates at once: the posterior mode, by a Kalman filter."""
