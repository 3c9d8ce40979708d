"""What starts from a finished store: refit, trace, explain and completeness."""
