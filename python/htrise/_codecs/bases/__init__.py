"""Quantised growing bases: HT-RISE's bases and latents as whole numbers, and a chunk for what they leave."""
