"""Published streams, from which ours take their names."""
