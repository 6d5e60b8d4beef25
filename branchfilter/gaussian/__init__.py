"""The estimators that approximate the posterior by a normal distribution."""
