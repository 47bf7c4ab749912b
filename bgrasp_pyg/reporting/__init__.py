"""Showing a posterior: figures, the HTML page, the terminal and W&B."""
