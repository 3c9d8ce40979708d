"""The stages of a run, their order, and what a changed setting makes it redo."""
