"""The paper's model, in which all voxels share one temporal covariance."""
