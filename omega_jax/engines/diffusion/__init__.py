"""The adaptive solver for a diffusion whose stop looks only at the present surplus."""
