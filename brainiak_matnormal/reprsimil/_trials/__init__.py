"""Single-trial betas: the candidate HRFs, each run's design, and the posterior."""
