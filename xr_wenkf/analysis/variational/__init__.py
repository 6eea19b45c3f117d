"""The solve in the space of the observations, with B as an operator on whole planes."""
