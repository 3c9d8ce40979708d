"""From scores to a catalogue of streams: significance, fits, membership and names."""
