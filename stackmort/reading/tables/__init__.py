"""Published tables that a valuation rests on: base tables and yield curves."""
