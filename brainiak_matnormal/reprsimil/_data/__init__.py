"""Validation of each subject's data, design, nuisance regressors and regions."""
