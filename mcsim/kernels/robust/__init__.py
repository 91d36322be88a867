"""Objectives and likelihoods that use the shape of the errors' distribution."""
