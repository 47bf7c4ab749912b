"""From data to a posterior: `fit`, and the steps that it takes."""
