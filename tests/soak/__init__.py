"""The long, seeded checks of `make soak`. Each part has a function from a seed and a folder that raises on a fault."""
