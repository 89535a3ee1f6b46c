"""From a batch to payloads within the bound, and back. Start at `interface.py`."""
