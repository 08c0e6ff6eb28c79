"""Monte Carlo: steppers, estimators, their derivatives, and the driver that spreads paths over devices."""
