"""How the surplus moves."""
