"""Reading the tables and fields that users bring."""
