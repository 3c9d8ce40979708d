"""Catalogues in, clean and dereddened stars out."""
