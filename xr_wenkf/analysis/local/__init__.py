"""The solve in the space of the members, at nodes that each see the observations near them."""
