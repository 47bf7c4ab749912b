"""Released names that the package itself no longer uses. Each keeps working from here."""
