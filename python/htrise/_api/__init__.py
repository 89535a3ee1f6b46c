"""The public classes, which join the model, the codec and storage."""
