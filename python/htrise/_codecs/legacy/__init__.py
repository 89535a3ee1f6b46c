"""Reads record kinds 12 to 15, which release 390ebec wrote by default. Nothing writes them any more.

This package is frozen: the bits that it decodes must never change, and tests/golden holds it to them.
docs/format-coded.md specifies the records, and src/htcore/legacy has the loops. `reading.py` is the way in.
"""
