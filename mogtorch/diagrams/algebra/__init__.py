"""Tables, probabilities and polynomials that carry only the axes they depend on."""
