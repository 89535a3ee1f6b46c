"""From a batch to what is stored for it, within the bound, and back."""
