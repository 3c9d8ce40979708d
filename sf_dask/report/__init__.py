"""Pictures, summaries and exports of a finished store."""
