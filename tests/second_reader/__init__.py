"""A second reader, written from docs/format*.md with none of htrise's code, so that those pages stay true.

Each part adds the names of the features that it meets to a set, `seen`.
"""
