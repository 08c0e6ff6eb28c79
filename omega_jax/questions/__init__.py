"""The public verbs and random variables. Each states a `Problem` and chooses an engine for it."""
