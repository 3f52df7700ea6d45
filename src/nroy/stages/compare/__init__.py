"""The rule `compare_methods`: the paper's comparisons."""
