"""How wrong a solution is: its distance from a better one, what the problem leaves open, and the verdict."""
