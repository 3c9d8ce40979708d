"""One module for each form of file. Each has the `describe` and `read` of `layout.Form`."""
