"""First-level analysis of one subject: the HRF, the noise model, and each run's effects."""
