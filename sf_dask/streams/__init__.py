"""From scored stars to a catalogue of streams: significance, fits, vetting, linking and names."""
