"""What a file holds: variables, commits, the index of samples, and replaying records into those."""
