"""The index, the HTTP API and its page."""
