"""The interface that every model shares: model, fit, forecast and diagnostics."""
