"""History matching for whole climate fields."""
