"""What is settled before the fit."""
