"""The quick engines, in the order in which they are tried."""
