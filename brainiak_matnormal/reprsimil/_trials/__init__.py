"""A response for each trial: the candidate HRFs, each run's design, and the posterior."""
