"""A finished fit: its tables, diagnostics, forecasts and storage."""
