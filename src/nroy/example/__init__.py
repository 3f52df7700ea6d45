"""The built-in example: a toy climate model that needs no download."""
