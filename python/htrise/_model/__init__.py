"""The mathematics: trees, bases and the sweep. Nothing here reads or writes a file."""
