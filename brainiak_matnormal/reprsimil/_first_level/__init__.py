"""From one subject's time series to the response's delay, the noise, and each run's effects."""
