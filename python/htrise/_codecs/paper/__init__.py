"""The paper's codec, of `quantize=False`."""
