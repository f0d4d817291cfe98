"""Fisher blocks, fits, projection, correlation and forecasts."""
