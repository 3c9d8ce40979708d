"""One search for several neighbouring SSPs."""
