"""The likelihood of one stream, its fit and its errors."""
