"""Laws: constraints that all members satisfy. How each kind is detected, and then enforced."""
