"""One module for each job of the workflow: read files, call the mathematics, write files."""
