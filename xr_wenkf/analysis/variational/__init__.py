"""The solve in observation space, (H B H' + R) z = d, with B as an operator on whole planes."""
