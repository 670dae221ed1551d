"""One stage's blocks on their way through a cluster: how they are cut into tasks, and which workers may run them."""
