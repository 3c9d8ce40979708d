"""The field stars that a stream is measured against: their footprint, their density and a scrambled copy."""
