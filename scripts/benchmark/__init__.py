"""The figures of docs/performance.md. Run it with nothing else on the machine."""
