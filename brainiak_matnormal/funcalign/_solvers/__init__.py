"""The solvers of the shared response models, and the search for their settings."""
