"""Error specifications, as terms of W on a field's grid."""
