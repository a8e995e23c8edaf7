"""How many points or subjects are enough: a search at each of several sizes."""
