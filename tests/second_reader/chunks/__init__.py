"""docs/format-chunk.md and docs/format-rans.md. `chunk.read_chunk` is the way in."""
