"""The arithmetic of life tables on plain arrays. It lies below `core`, which checks forecasts with it."""
