"""Pictures, with Matplotlib. Nothing here is imported until one is asked for."""
