"""The default codec: a batch is one chunk."""
