"""The stages of a run. Each declares its inputs, its settings and its products."""
