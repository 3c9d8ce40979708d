"""Windows, the task graph, checkpoints and the store."""
