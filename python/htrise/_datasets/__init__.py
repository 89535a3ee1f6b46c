"""From inputs of several variables to an .htr file: what `htrise compress` and `save_dataset` share."""
