"""Expected RMSE against the observations, and the settings that make it least."""
