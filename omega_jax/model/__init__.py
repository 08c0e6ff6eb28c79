"""What a model is made of: processes, bankruptcy rates and stops. Data and validation only."""
