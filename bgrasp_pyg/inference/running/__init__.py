"""What any method needs while it runs: the trainer, checkpoints, progress and summaries."""
