"""The adaptive solver for a diffusion whose stop follows its running maximum."""
