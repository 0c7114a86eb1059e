"""Cross-validated Mahalanobis distances between conditions, and their tests."""
