"""The model of a stream: its parameters and their priors, its observables, and its likelihood. Formulas only."""
