"""The one reader of text tables, for catalogues, lists and isochrones."""
