"""Benchmarks. Each figure is a ratio to a peer or to the machine's limits in the same run."""
