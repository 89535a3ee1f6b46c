"""The public classes and functions, and what the command needs besides them."""
