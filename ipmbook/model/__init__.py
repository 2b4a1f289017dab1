"""What a population is: traits, rates, kernel expressions and the two kinds of model."""
