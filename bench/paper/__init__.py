"""The studies of Aksoy and Gorodetsky, "Incremental Hierarchical Tucker Decomposition"."""
