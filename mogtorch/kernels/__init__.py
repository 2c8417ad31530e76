"""The hot pass: points and parameters in, log-likelihood and statistics out."""
