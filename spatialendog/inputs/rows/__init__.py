"""Which unit, period and level each row is, and which row of W."""
