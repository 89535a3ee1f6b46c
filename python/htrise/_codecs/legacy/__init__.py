"""The codec of `quantize=True`: latents and bases as entropy-coded whole numbers. docs/format.md specifies it."""
