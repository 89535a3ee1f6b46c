"""Checksummed records, in a file or in memory. docs/format.md specifies the bytes."""
