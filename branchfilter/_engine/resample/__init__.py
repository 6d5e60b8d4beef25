"""How the ancestors are drawn, and how their offspring are spread."""
