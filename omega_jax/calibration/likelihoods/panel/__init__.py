"""The likelihood of firms that report their surplus from time to time."""
