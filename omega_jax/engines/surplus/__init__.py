"""The distribution of the surplus at a date, and at the stop. Each method is an `AbstractLaw`."""
