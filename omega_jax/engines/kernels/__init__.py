"""From the solutions that any engine gives to probabilities, distributions, capital and the other answers."""
